.. list-table:: The error of κ on fields that were left out, in mmag
   :header-rows: 1

   * - System
     - Fields
     - rms in each colour
     - rms over the colours
     - Median stated error
     - The paper's fit on our locus
   * - decam
     - 1
     - (16, 3, 11)
     - 11
     - (11, 5, 9)
     - 19
   * - johnson
     - 6
     - (35, 19, 7)
     - 23
     - (38, 22, 14)
     - 16
   * - lsst
     - 1
     - (1, 11, 11)
     - 9
     - (8, 8, 9)
     - 7
   * - ps1
     - 14
     - (9, 7, 6)
     - 7
     - (11, 8, 7)
     - 16
   * - sdss
     - 4
     - (5, 1, 13)
     - 8
     - (12, 6, 11)
     - 15
   * - skymapper
     - 9
     - (8, 4, 6)
     - 6
     - (9, 5, 7)
     - 17
   * - all
     - 35
     - (16, 10, 8)
     - 12
     - (11, 8, 7)
     - 16

.. list-table:: Further tests on the same fields
   :header-rows: 1

   * - Test
     - Result
   * - Fields that are called reliable, with the locus named
     - 32 of 35
   * - The paper's fit on the paper's locus, rms over the SDSS fields and the colours
     - 15
   * - Draws of 30 stars that are called reliable, rms against the truth
     - (22, 13, 10)
   * - Errors that lie within the whole stated error
     - 77%
   * - κ of stars with r < 17.5 less that of stars with r > 18.5, rms over 22 fields
     - (21, 11, 8); 14 over the colours
   * - Fields that are reliable and within 40 mmag, with no locus named
     - 32 of 35
   * - Draws of 40 stars that are confidently wrong, with no locus named
     - 1 of 700

