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
     - 95
     - 98
     - 58
     - 4
   * - psf
     - 99%
     - 92
     - 75
     - 100
     - 50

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
     - 184
     - (−19, −2, −1, 6)
     - (68, 72, 76, 66)

