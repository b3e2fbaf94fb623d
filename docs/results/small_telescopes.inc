.. list-table:: Solving for the WCS, with no pointing and no scale
   :header-rows: 1

   * - Frames
     - Solved
     - Median distance from the reference
     - Longest
   * - eso_m67
     - 6 of 6
     - 0.08″
     - 0.03 s
   * - sdss_4510
     - 8 of 8
     - 0.04″
     - 0.04 s
   * - sdss_m2
     - 6 of 6
     - 0.02″
     - 0.08 s
   * - arcsat_ngc6791
     - 8 of 8
     - 0.17″
     - 0.07 s
   * - sn2015bn
     - 2 of 2
     - 0.24″
     - 0.05 s
   * - dss_m67
     - 2 of 2
     - 0.12″
     - 0.17 s
   * - Those frames, on other fields
     - 0 of 200
     - none
     - 0.65 s

.. list-table:: The frames of M67 from 1990, with no options
   :header-rows: 1

   * - Reference
     - Reliable
     - Median distance from Gaia
     - BVR less Pan-STARRS's, in mmag
   * - gaia_dr2.csv
     - yes
     - 0.11″
     - (4, 18, 21)
   * - gaia_dr3_archive_columns.csv
     - yes
     - 0.14″
     - (14, 19, 16)

.. list-table:: Real series of exposures
   :header-rows: 1

   * - Series
     - Scatter of the ten brightest, in mmag
     - Scatter over stated error, bright and faint
     - Added targets within twice their error
   * - series_hatp32
     - 4
     - 0.85, 0.96
     - 24 of 25
   * - series_ogle
     - 8
     - 0.85, 0.85
     - 4 of 5
   * - series_supernova
     - 78
     - 1.60, 1.15
     - 2 of 2
   * - series_wasp12
     - 1
     - 0.74, 0.97
     - 6 of 7

.. list-table:: The command on a long series, on one core
   :header-rows: 1

   * - Exposures
     - Time
     - Memory
   * - 25
     - 2.8 s
     - 96 MB
   * - 50
     - 3.5 s
     - 98 MB
   * - 100
     - 6.8 s
     - 107 MB
   * - 200
     - 14.1 s
     - 124 MB

