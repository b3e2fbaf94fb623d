.. list-table:: Speed
   :header-rows: 1

   * - What was timed
     - Against
     - Ratio of the times
     - Its own cost
   * - The fit of 400 stars, with the locus named
     - the paper's recipe in NumPy
     - 0.23
     - 9 ms
   * - The fit of 400 stars, with the locus chosen
     - the paper's recipe in NumPy
     - 0.57
     - 23 ms
   * - The fit of a million stars
     - that of a tenth as many
     - 9.1
     - 2.7 s
   * - The command on four SDSS frames
     - Source Extractor
     - 2.76
     - 1.2 s
   * - The same in Python, once imported
     - Source Extractor
     - 1.60
     - 0.7 s
   * - The command on four 4k frames
     - Source Extractor
     - 1.16
     - 2.7 s
   * - The same in Python, once imported
     - Source Extractor
     - 0.82
     - 1.9 s
   * - Ten times the pixels, on one core
     - four 2k frames
     - 4.8
     - 11 s, 499 MB
   * - Ten times the exposures, on one core
     - four 2k frames
     - 6.1
     - 14 s, 153 MB
   * - The command on a million rows, from .csv to .fits
     - from .fits to .fits
     - 1.3
     - 8 s, 906 MB
   * - The command on a million rows, from .vot to .fits
     - from .fits to .fits
     - 1.2
     - 7 s, 770 MB
   * - The command on a million rows, from .fits to .ecsv
     - from .fits to .fits
     - 1.5
     - 8 s, 647 MB
   * - A survey of a million rows, on two workers
     - one worker
     - 0.59
     - 9 s, 318 MB in a worker
   * - A survey of four million
     - one million
     - 4.20
     - 39 s, 358 MB in a worker

