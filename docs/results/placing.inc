.. list-table:: Simulated lists
   :header-rows: 1

   * - Trial
     - Right
     - Refused
     - Wrong
   * - A flipped or turned frame of 8 to 150 stars
     - 500
     - 0
     - 0
   * - A frame of other sky
     - 0
     - 500
     - 0
   * - Solving on seven stars
     - 197
     - 3
     - 0
   * - Through a lens of 15%, on 150 stars
     - 100
     - 0
     - 0
   * - The same, on 80 stars
     - 98
     - 2
     - 0
   * - The same, on 30 stars
     - 28
     - 72
     - 0
   * - Solving on a reference of other sky
     - 0
     - 200
     - 0
   * - A chart, with a WCS
     - 500
     - 0
     - 0
   * - A chart of other sky, with a WCS
     - 0
     - 999
     - 1
   * - A chart of three stars, with no WCS
     - 153
     - 47
     - 0
   * - A chart of four stars, with no WCS
     - 200
     - 0
     - 0
   * - A chart of other sky, with no WCS
     - 0
     - 500
     - 0

.. list-table:: Landolt's field SA 111, calibrated on two standards: the third's miss and stated error
   :header-rows: 1

   * - Standard
     - B, in mmag
     - V, in mmag
   * - V = 10.38, B−V = 1.96
     - −5 ± 41
     - 4 ± 43
   * - V = 11.42, B−V = 1.71
     - 12 ± 34
     - 8 ± 34
   * - V = 12.39, B−V = 0.40
     - −132 ± 167
     - −120 ± 128

