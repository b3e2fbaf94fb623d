.. list-table:: Whole fields on Gaia, in mmag, and their reddening in mag
   :header-rows: 1

   * - Field
     - Used for the ties
     - Error in griz
     - Stated error
     - r alone
     - E(B−V)
     - Dust map
   * - DES, near the south Galactic pole
     - half of its stars
     - (3, −5, −3, −2)
     - (10, 9, 9, 9)
     - −5
     - 0.021 ± 0.012
     - 0.017
   * - Pan-STARRS, the same sky
     - half of its stars
     - (6, 2, 1, 1)
     - (9, 9, 8, 8)
     - 2
     - 0.019 ± 0.010
     - 0.017
   * - SDSS bands made from Gaia's spectra, the same sky
     - half of its stars
     - (0, 1, −1, 1)
     - (8, 8, 8, 8)
     - 3
     - −0.014 ± 0.011
     - 0.017
   * - Pan-STARRS, the cluster NGC 188
     - none
     - (3, 13, 1, −4)
     - (16, 14, 11, 11)
     - 10
     - 0.121 ± 0.043
     - 0.135
   * - SDSS, the cluster M67 (DR2)
     - half of its stars
     - (14, 15, 13, 11)
     - (11, 10, 9, 9)
     - 15
     - 0.050 ± 0.043
     - 0.031
   * - ATLAS Refcat2, around EY UMa (DR2)
     - half of its stars
     - (0, 3, −1, −7)
     - (10, 9, 9, 9)
     - 3
     - 0.035 ± 0.013
     - 0.021
   * - SDSS, King 19 in the Galactic plane
     - none
     - (40, 14, −3, 45)
     - (89, 64, 48, 37)
     - 13
     - not claimed
     - 2.002

.. list-table:: Draws of 20 blue stars with colour terms of 0.1, in mmag
   :header-rows: 1

   * - Field
     - rms error in griz
     - Reliable
   * - DES, near the south Galactic pole
     - (4, 3, 2, 3)
     - 100%
   * - Pan-STARRS, the same sky
     - (5, 5, 3, 4)
     - 100%
   * - SDSS bands made from Gaia's spectra, the same sky
     - (3, 5, 1, 3)
     - 100%
   * - Pan-STARRS, the cluster NGC 188
     - (4, 8, 2, 6)
     - 100%
   * - SDSS, the cluster M67 (DR2)
     - (17, 23, 14, 12)
     - 99%
   * - ATLAS Refcat2, around EY UMa (DR2)
     - (2, 6, 2, 5)
     - 100%

