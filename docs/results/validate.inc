.. list-table:: The paper's tests and some others, in mmag
   :header-rows: 1

   * - Test
     - Default
     - The paper's method
     - The paper's own figure
   * - κ from the frames of three SDSS fields, rms over fields and colours
     - 17
     - 19
     - –
   * - Stars of r < 19 in one of them less SDSS's own colours, scatter
     - (19, 12, 12)
     - (19, 12, 12)
     - –
   * - Colours around M67, Pan-STARRS less SDSS, median
     - (20, 7, 3)
     - (15, 6, 7)
     - (18, 6, 5)
   * - Magnitudes around M67, Pan-STARRS less SDSS, median
     - (39, 18, 10, 7)
     - (33, 17, 10, 3)
     - (44, 25, 19, 9)
   * - griz zeropoints from 2MASS in two SDSS fields, rms
     - (29, 6, 3, 6)
     - (16, 30, 13, 5)
     - –
   * - 400 stars with free colour terms less the same with none added, rms
     - (15, 11, 4)
     - –
     - –
   * - Two sets of MOSAIC exposures of one field, difference of each star, median
     - (−7, −5, 0)
     - –
     - (14, 8, 5)
   * - Two sets of MOSAIC exposures of one field, difference of each star, scatter
     - (14, 12, 11)
     - –
     - –
   * - 5 clusters with magnitudes, rms of Δz/(1+z)
     - 0.59%; stated error 0.55%
     - 0.66%
     - 0.6%
   * - 5 clusters from colours alone, rms of Δz/(1+z)
     - 0.63%; stated error 0.61%
     - 0.84%
     - 0.6%

