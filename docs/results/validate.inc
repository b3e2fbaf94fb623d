.. list-table:: The paper's tests and some others, in mmag
   :header-rows: 1

   * - Test
     - Default
     - The paper's method
     - The paper's own figure
   * - κ from the frames of three SDSS fields, rms over fields and colours
     - 17
     - 17
     - –
   * - Stars of r < 19 in one of them less SDSS's own colours, scatter
     - (9, 13, 15)
     - (9, 13, 15)
     - –
   * - Colours around M67, Pan-STARRS less SDSS, median
     - (16, 3, 1)
     - (15, 6, 7)
     - (18, 6, 5)
   * - Magnitudes around M67, Pan-STARRS less SDSS, median
     - (27, 10, 7, 6)
     - (33, 17, 10, 3)
     - (44, 25, 19, 9)
   * - griz zeropoints from 2MASS in two SDSS fields, rms
     - (20, 1, 0, 6)
     - (16, 30, 13, 5)
     - –
   * - 400 stars with free colour terms less the same with none added, rms
     - (15, 11, 4)
     - –
     - –
   * - Two sets of MOSAIC exposures of one field, difference of each star, median
     - (−4, −4, 1)
     - –
     - (14, 8, 5)
   * - Two sets of MOSAIC exposures of one field, difference of each star, scatter
     - (14, 11, 11)
     - –
     - –
   * - 5 clusters with magnitudes, rms of Δz/(1+z)
     - 0.53%; stated error 0.58%
     - 0.63%
     - 0.6%
   * - 5 clusters from colours alone, rms of Δz/(1+z)
     - 0.54%; stated error 0.67%
     - 0.63%
     - 0.6%

