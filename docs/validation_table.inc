The paper's tests
-----------------

.. list-table::
   :header-rows: 1

   * - Test
     - Data
     - Default
     - ``high2009``
     - The paper
   * - Reddening for A_g from 0.05 to 1.2, rms
     - real stars, simulated dust
     - (6, 8, 8)
     - (26, 17, 2)
     - (19, 18, 13)
   * - Colours, Pan-STARRS less SDSS, median
     - real M67; terms from the other half
     - (10, −1, 2)
     - (8, 2, 4)
     - (18, 6, 5)
   * - Magnitudes, Pan-STARRS less SDSS, median
     - real M67; terms from the other half
     - (13, 2, 3, 1)
     - (15, 7, 5, 1)
     - (44, 25, 19, 9)
   * - The same stars at airmass 1 and 2.5, rms
     - simulated
     - (2, 0, 0)
     - (2, 0, 0)
     - (14, 8, 5)
   * - MOSAIC set 1 less set 3, median
     - real; marked unreliable
     - (−3, −1, 0)
     - not run
     - (14, 8, 5)
   * - Three MOSAIC sets, scatter of one
     - real; marked unreliable
     - (2, 1, 54)
     - not run
     - (14, 8, 5)
   * - 5 clusters with magnitudes, rms of Δz/(1+z)
     - real; not in the relation
     - 0.53%; stated error 0.58%
     - 0.63%
     - 0.6%
   * - 5 clusters from colours alone, rms of Δz/(1+z)
     - real; not in the relation
     - 0.52%; stated error 0.66%
     - 0.63%
     - 0.6%
   * - 7 stars of sdss_stripe82, rms
     - real; built the locus
     - (38, 18, 13); 40% reliable, 75% within 1σ, 0.0% reliable but 5σ off
     - (41, 20, 14); 42% reliable
     - works from 7

Error against the number of stars
---------------------------------

.. list-table::
   :header-rows: 1

   * - Test
     - Data
     - Default
     - ``high2009``
   * - 10 stars of sdss_stripe82, rms
     - real; built the locus
     - (28, 14, 10); 71% reliable, 71% within 1σ, 0.0% reliable but 5σ off
     - (44, 21, 14); 72% reliable
   * - 30 stars of sdss_stripe82, rms
     - real; built the locus
     - (15, 7, 5); 99% reliable, 70% within 1σ, 0.0% reliable but 5σ off
     - (22, 11, 7); 100% reliable
   * - 100 stars of sdss_stripe82, rms
     - real; built the locus
     - (8, 4, 3); 99% reliable, 71% within 1σ, 0.0% reliable but 5σ off
     - (12, 5, 3); 98% reliable
   * - 300 stars of sdss_stripe82, rms
     - real; built the locus
     - (4, 2, 2); 100% reliable, 70% within 1σ, 0.0% reliable but 5σ off
     - (7, 3, 2); 100% reliable
   * - 30 stars of sdss_low_dust, rms
     - real; not in the locus
     - (20, 10, 8); 99% reliable, 72% within 1σ, 0.0% reliable but 5σ off
     - (28, 14, 11); 100% reliable

Further tests
-------------

.. list-table::
   :header-rows: 1

   * - Test
     - Data
     - Default
     - ``high2009``
   * - Error of κ, sdss_low_dust
     - real; not in the locus
     - (−6, −8, −8)
     - (−26, −17, 2)
   * - Error of κ, sdss_stripe82
     - real; built the locus
     - (1, 1, 1)
     - (−16, −8, 10)
   * - Error of κ, sdss_m67
     - real, metal-rich; not in the locus
     - (28, −24, −15)
     - (13, −30, −4)
   * - Error of κ, sdss_few_red
     - real, blue-selected; not in the locus
     - (−48, −35, −19)
     - (−72, −46, −7)
   * - Error of κ from images, sdss_4510
     - real; not in the locus
     - (−24, −15, −1)
     - (−30, −21, 3)
   * - Error of κ from images, sdss_3918
     - real; not in the locus
     - (−35, −20, −15)
     - (−50, −28, −7)
   * - Error of κ from images, sdss_8162
     - real; not in the locus
     - (7, 17, 18)
     - (−2, −4, 16)
   * - rms over those three fields and colours
     - real; not in the locus
     - 19
     - 24
   * - sdss_4510 less SDSS's own, r < 19, median
     - real; not in the locus
     - (39, −3, 32)
     - (45, 3, 28)
   * - sdss_4510 less SDSS's own, r < 19, robust σ
     - real; not in the locus
     - (9, 13, 15)
     - (9, 13, 15)
   * - Error of the griz zeropoints, sdss_low_dust
     - real; not in the locus
     - (24, 18, 10, 2)
     - (65, 39, 22, 24)
   * - Error of the griz zeropoints, sdss_m67
     - real; not in the locus
     - (20, 48, 25, 9)
     - (54, 66, 36, 32)
   * - Error of κ, DES with ``decam``
     - real; not in the locus
     - (14, −7, 20)
     - not run
   * - κ of M67, ``ps1`` less ``sdss``
     - real; corrected the ps1 locus
     - (−5, 4, −4)
     - not run
   * - Free colour terms on 700 stars, rms
     - real, simulated terms; built the locus
     - colours (19, 9, 6); terms [0.027, 0.011, 0.049, 0.067]
     - not run
   * - Free colour terms on 400 stars, rms
     - real, simulated terms; not in the locus
     - (15, 10, 4)
     - not run
   * - Error of κ with free metallicity, sdss_m67
     - real; not in the locus
     - (59, −22, −17)
     - not run
   * - Error of κ with free metallicity, sdss_few_red
     - real; not in the locus
     - (−53, −35, −18)
     - not run
   * - Raw counts less Stripe 82, median
     - real; in the locus's field
     - (0, 6, −4)
     - (25, 17, −8)
   * - Median (B−V, V−R, R−I) of standards less ``johnson``
     - real; the other half corrected the locus
     - rms (24, 23, 23); worst bin (39, 43, 43)
     - not run

