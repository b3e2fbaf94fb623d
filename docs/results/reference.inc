Gaia predicts the 10 standards with B−V < 0.2 to (−4, 11, 11, 9) mmag in BVRI.

.. list-table:: Stars that were left out of the ties, on Gaia, in mmag
   :header-rows: 1

   * - Field
     - Error of _obs
     - Stated error
     - r or V alone
     - Stars used
     - E(B−V)
     - Published
   * - Landolt's standards, BVRI
     - (−5, 4, 3, 0)
     - (21, 14, 13, 15)
     - 1
     - 94%
     - 0.14 ± 0.02
     - none
   * - DES, south Galactic pole, griz
     - (−4, 2, 1, −4)
     - (18, 16, 17, 19)
     - −3
     - 97%
     - 0.02 ± 0.01
     - 0.02
   * - Pan-STARRS, the same sky, griz
     - (1, 1, −1, 0)
     - (17, 14, 14, 16)
     - 1
     - 95%
     - 0.02 ± 0.01
     - 0.02
   * - Refcat2, EY UMa, griz
     - (−1, 4, 0, −3)
     - (14, 12, 11, 13)
     - 4
     - 95%
     - 0.04 ± 0.01
     - 0.02
   * - SDSS, M67 (DR2), griz
     - (13, 11, 12, 9)
     - (13, 11, 10, 12)
     - 13
     - 82%
     - 0.07 ± 0.04
     - 0.04

.. list-table:: Clusters and fields in the plane, on Gaia, in mmag
   :header-rows: 1

   * - Field
     - Error of _obs
     - Stated error
     - r or V alone
     - Stars used
     - E(B−V)
     - Published
   * - Pan-STARRS, NGC 188, griz
     - (2, 10, −1, −8)
     - (12, 10, 10, 12)
     - 18
     - 96%
     - 0.13 ± 0.02
     - 0.14
   * - SDSS, M67 (DR3), griz
     - (14, 15, 19, 14)
     - (16, 12, 11, 14)
     - 15
     - 99%
     - 0.05 ± 0.03
     - 0.04
   * - Pan-STARRS, M67, griz
     - (−3, 6, −4, −17)
     - (12, 11, 10, 12)
     - 7
     - 97%
     - 0.07 ± 0.04
     - 0.04
   * - SkyMapper, Blanco 1, griz
     - (15, −5, −25, −35)
     - (37, 32, 31, 36)
     - −6
     - 99%
     - 0.03 ± 0.02
     - 0.01
   * - SkyMapper, IC 2602, griz
     - (22, 1, −55, −57)
     - (40, 34, 34, 39)
     - 42
     - 96%
     - 0.11 ± 0.05
     - 0.03
   * - Johnson, NGC 2635, BVRI
     - (15, 2, 4, −15)
     - (33, 19, 18, 21)
     - 6
     - 100%
     - 0.43 ± 0.04
     - 0.35
   * - SDSS, NGC 2158, griz
     - (48, 12, 31, 43)
     - (37, 22, 24, 33)
     - 13
     - 97%
     - 0.65 ± 0.06
     - 0.43
   * - SDSS, King 19, griz
     - (15, 4, 2, 31)
     - (47, 30, 31, 41)
     - 13
     - 87%
     - 0.70 ± 0.14
     - 0.55
   * - Johnson, Dias 6 (DR2), BVRI (unreliable)
     - (−40, 22, 19, −10)
     - (72, 41, 36, 42)
     - 16
     - 98%
     - 1.03 ± 0.11
     - 0.87
   * - Johnson, Dias 6 (DR3), BVRI (unreliable)
     - (−31, 19, 0, −44)
     - (101, 63, 52, 61)
     - 17
     - 99%
     - 1.07 ± 0.10
     - 0.87
   * - Johnson, DBS 5, BVI
     - (51, 49, 33)
     - (66, 40, 40)
     - 44
     - 97%
     - none
     - none

.. list-table:: Colour terms of 0 to 0.15, planted in real stars
   :header-rows: 1

   * - Noise of the reference, in mmag
     - Mean error of the term
     - rms in stated errors
     - Clean fields given a term
   * - 5
     - −0.000
     - 1.02
     - 0 of 120
   * - 20
     - −0.002
     - 1.09
     - 0 of 120
   * - 50
     - −0.006
     - 1.34
     - 1 of 120

.. list-table:: Simulated dust
   :header-rows: 1

   * - Latitude
     - E(B−V) far away
     - rms error of ebv_star
     - Within ebv_star_err
   * - 60°
     - 0.03
     - 0.019
     - 72%
   * - 15°
     - 0.20
     - 0.057
     - 48%
   * - 3°
     - 0.60
     - 0.081
     - 61%

.. list-table:: The cost of a fit to a reference, on one core
   :header-rows: 1

   * - Task
     - Cost
   * - 500 stars with parallaxes
     - 0.2 s
   * - 1,000 stars with parallaxes
     - 0.3 s
   * - 2,000 stars with parallaxes
     - 0.6 s
   * - The command, with a reference of a million rows
     - 2.0 s and 297 MB

