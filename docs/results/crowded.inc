.. list-table:: The globular cluster M2 against DAOPHOT, in mmag
   :header-rows: 1

   * - Photometry
     - Stars found
     - Scatter of the difference in g−r
     - Our spread in g−r
     - DAOPHOT's
     - Seconds
   * - aperture
     - 39%
     - 96
     - 99
     - 58
     - 2
   * - psf
     - 99%
     - 102
     - 75
     - 100
     - 23

.. list-table:: NGC 6791 from a 0.5 m telescope against SDSS, in mmag
   :header-rows: 1

   * - Photometry
     - Unflagged stars in r
     - Median error in griz
     - Scatter
   * - aperture
     - 45
     - (−31, −18, −20, 15)
     - (85, 90, 83, 28)
   * - psf
     - 183
     - (−19, −5, −1, 6)
     - (66, 71, 75, 66)

