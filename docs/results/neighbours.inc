.. list-table:: Targets added to 13 real frames
   :header-rows: 1

   * - Where
     - Targets
     - Within two errors
     - Scatter over stated error
     - Flagged
     - Unflagged, and over four errors off
   * - 1 to 1.5 FWHM from stars
     - 167
     - 96%
     - 0.61
     - 38%
     - 0.6%
   * - 1.5 to 2 FWHM from stars
     - 117
     - 96%
     - 0.64
     - 17%
     - 0.0%
   * - 2 to 3 FWHM from stars
     - 178
     - 94%
     - 0.88
     - 4%
     - 0.0%
   * - 3 to 5 FWHM from stars
     - 206
     - 96%
     - 0.73
     - 15%
     - 0.0%
   * - 1 to 1.5 FWHM from galaxies
     - 106
     - 94%
     - 0.91
     - 35%
     - 0.0%
   * - 1.5 to 2 FWHM from galaxies
     - 101
     - 93%
     - 1.04
     - 18%
     - 1.0%
   * - 2 to 3 FWHM from galaxies
     - 145
     - 97%
     - 0.81
     - 15%
     - 0.0%
   * - 3 to 5 FWHM from galaxies
     - 167
     - 95%
     - 0.87
     - 7%
     - 0.0%
   * - All
     - 1187
     - 95%
     - 0.81
     - 18%
     - 0.2%

.. list-table:: Close pairs that are found as two stars, in 12 real frames
   :header-rows: 1

   * - Separation
     - Companion's signal-to-noise over 30
     - Fainter
   * - 0.6 to 0.9 FWHM
     - 46% of 100
     - 29% of 107
   * - 0.9 to 1.2 FWHM
     - 73% of 139
     - 61% of 108
   * - 1.2 to 1.5 FWHM
     - 77% of 130
     - 62% of 88

