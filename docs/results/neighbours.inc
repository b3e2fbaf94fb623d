.. list-table:: Targets added to 13 real frames
   :header-rows: 1

   * - Where
     - Targets
     - Within two errors
     - Scatter over stated error
     - Flagged
     - Unflagged, and over four errors off
   * - 1 to 1.5 FWHM from stars
     - 171
     - 98%
     - 0.60
     - 46%
     - 0.0%
   * - 1.5 to 2 FWHM from stars
     - 111
     - 95%
     - 0.84
     - 21%
     - 0.0%
   * - 2 to 3 FWHM from stars
     - 185
     - 93%
     - 0.82
     - 11%
     - 1.1%
   * - 3 to 5 FWHM from stars
     - 203
     - 97%
     - 0.84
     - 11%
     - 0.0%
   * - 1 to 1.5 FWHM from galaxies
     - 116
     - 93%
     - 1.08
     - 31%
     - 0.9%
   * - 1.5 to 2 FWHM from galaxies
     - 93
     - 95%
     - 0.92
     - 19%
     - 0.0%
   * - 2 to 3 FWHM from galaxies
     - 135
     - 96%
     - 0.83
     - 17%
     - 0.0%
   * - 3 to 5 FWHM from galaxies
     - 175
     - 93%
     - 0.88
     - 10%
     - 0.0%
   * - All
     - 1189
     - 95%
     - 0.84
     - 20%
     - 0.3%

.. list-table:: Close pairs that are found as two stars, in 12 real frames
   :header-rows: 1

   * - Separation
     - Companion's signal-to-noise over 30
     - Fainter
   * - 0.6 to 0.9 FWHM
     - 44% of 100
     - 31% of 107
   * - 0.9 to 1.2 FWHM
     - 58% of 139
     - 59% of 108
   * - 1.2 to 1.5 FWHM
     - 65% of 130
     - 60% of 88

