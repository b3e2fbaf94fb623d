.. list-table:: The globular cluster M2 against DAOPHOT, in mmag
   :header-rows: 1

   * - Photometry
     - Stars found
     - Scatter of the difference in g−r
     - Our spread in g−r
     - DAOPHOT's
     - Seconds
   * - aperture
     - 45%
     - 107
     - 108
     - 65
     - 4
   * - psf
     - 98%
     - 102
     - 77
     - 99
     - 28

.. list-table:: NGC 6791 from a 0.5 m telescope against SDSS, in mmag
   :header-rows: 1

   * - Photometry
     - Unflagged stars in r
     - Median error in griz
     - Scatter
   * - aperture
     - 28
     - (−1, −26, −37, 6)
     - (45, 59, 78, 43)
   * - psf
     - 201
     - (−15, −15, −15, 4)
     - (80, 77, 88, 89)

