.. list-table:: Targets added to 13 real frames
   :header-rows: 1

   * - Where
     - Targets
     - Within two errors
     - Scatter over stated error
     - Flagged
     - Unflagged, and over four errors off
   * - 1 to 1.5 FWHM from stars
     - 154
     - 97%
     - 0.57
     - 49%
     - 0.0%
   * - 1.5 to 2 FWHM from stars
     - 116
     - 91%
     - 0.75
     - 19%
     - 2.6%
   * - 2 to 3 FWHM from stars
     - 184
     - 93%
     - 0.85
     - 9%
     - 1.1%
   * - 3 to 5 FWHM from stars
     - 212
     - 97%
     - 0.77
     - 13%
     - 0.0%
   * - 1 to 1.5 FWHM from galaxies
     - 111
     - 96%
     - 1.09
     - 32%
     - 0.9%
   * - 1.5 to 2 FWHM from galaxies
     - 102
     - 93%
     - 0.97
     - 18%
     - 1.0%
   * - 2 to 3 FWHM from galaxies
     - 142
     - 96%
     - 0.77
     - 15%
     - 0.0%
   * - 3 to 5 FWHM from galaxies
     - 178
     - 93%
     - 0.93
     - 9%
     - 0.0%
   * - All
     - 1199
     - 95%
     - 0.84
     - 19%
     - 0.6%

