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
     - 2
     - (28, 6, 4)
     - 17
     - (37, 14, 14)
     - 19
   * - lsst
     - 1
     - (2, 11, 11)
     - 9
     - (7, 8, 9)
     - 7
   * - ps1
     - 14
     - (9, 7, 6)
     - 7
     - (9, 8, 7)
     - 16
   * - sdss
     - 4
     - (5, 1, 13)
     - 8
     - (11, 6, 11)
     - 15
   * - skymapper
     - 9
     - (8, 4, 6)
     - 6
     - (8, 5, 7)
     - 17
   * - all
     - 31
     - (11, 6, 8)
     - 8
     - (9, 7, 7)
     - 16

.. list-table:: Further tests on the same fields
   :header-rows: 1

   * - Test
     - Result
   * - Fields that are called reliable, with the locus named
     - 30 of 31
   * - The paper's fit on the paper's locus, rms over the SDSS fields and the colours
     - 15
   * - Draws of 30 stars that are called reliable, rms against the truth
     - (20, 12, 10)
   * - Errors that lie within the whole stated error
     - 70%
   * - κ of stars with r < 17.5 less that of stars with r > 18.5, rms over 22 fields
     - (21, 11, 8); 14 over the colours
   * - Fields that are reliable and within 40 mmag, with no locus named
     - 30 of 31
   * - Draws of 40 stars that are confidently wrong, with no locus named
     - 1 of 620

