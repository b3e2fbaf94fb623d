.. list-table:: Detections and classes
   :header-rows: 1

   * - Frames
     - Faintest galaxies found
     - Of those, called stars
     - Faint stars found and called stars
     - Most false sources
     - Error of bright galaxies' totals, in mmag
   * - Simulated
     - 88%
     - 1%
     - 99%
     - 3
     - −4
   * - Simulated, with correlated noise
     - 90%
     - 1%
     - 99%
     - 3
     - −13
   * - Added to SDSS frames
     - 94%
     - 0%
     - 93%
     - not known
     - 10

.. list-table:: Real errors over stated ones, in r and in r−i
   :header-rows: 1

   * - Objects
     - 2.2 to 3.5 mag above the limit
     - 1.2 to 2.2 mag
     - 0.2 to 1.2 mag
   * - Simulated, stars
     - 0.98, 0.97
     - 1.15, 1.11
     - 1.03, 1.03
   * - Simulated, galaxies
     - 0.63, 0.88
     - 0.94, 0.96
     - 0.91, 0.98
   * - Simulated, with correlated noise, stars
     - 1.05, 1.04
     - 1.12, 1.05
     - 1.12, 1.09
   * - Simulated, with correlated noise, galaxies
     - 0.78, 0.94
     - 0.97, 1.05
     - 1.02, 1.03
   * - Added to SDSS frames, stars
     - 0.77, 0.69
     - 1.08, 0.84
     - 0.87, 0.78
   * - Added to SDSS frames, galaxies
     - 0.61, 0.93
     - 0.68, 0.91
     - 0.95, 0.86

