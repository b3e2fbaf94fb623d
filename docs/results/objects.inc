.. list-table:: Detections and classes
   :header-rows: 1

   * - Frames
     - Faintest galaxies found
     - Of those, called stars
     - Faint stars found and called stars
     - Most false sources
     - Error of bright galaxies' totals, in mmag
   * - Simulated
     - 87%
     - 1%
     - 96%
     - 3
     - 2
   * - Simulated, with correlated noise
     - 89%
     - 1%
     - 95%
     - 3
     - −11
   * - Added to SDSS frames
     - 92%
     - 0%
     - 93%
     - not known
     - 6

.. list-table:: Real errors over stated ones, in r and in r−i
   :header-rows: 1

   * - Objects
     - 2.2 to 3.5 mag above the limit
     - 1.2 to 2.2 mag
     - 0.2 to 1.2 mag
   * - Simulated, stars
     - 1.01, 1.01
     - 1.10, 0.99
     - 0.99, 0.97
   * - Simulated, galaxies
     - 0.63, 0.93
     - 0.93, 0.99
     - 0.91, 0.99
   * - Simulated, with correlated noise, stars
     - 1.10, 1.07
     - 1.07, 1.03
     - 1.03, 1.03
   * - Simulated, with correlated noise, galaxies
     - 0.78, 0.97
     - 0.93, 1.03
     - 0.97, 1.06
   * - Added to SDSS frames, stars
     - 0.78, 0.83
     - 0.83, 0.76
     - 0.78, 0.80
   * - Added to SDSS frames, galaxies
     - 0.73, 1.15
     - 0.77, 0.86
     - 0.92, 0.92

