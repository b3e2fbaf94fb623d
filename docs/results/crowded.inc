.. list-table:: Stars in clusters, with no options, in mmag
   :header-rows: 1

   * - Field, and what it is held against
     - r
     - Stars
     - Median error in gri
     - Scatter
   * - NGC 6791, DAOPHOT
     - 13 to 16
     - 30
     - (5, −4, −11)
     - (20, 19, 27)
   * - NGC 6791, DAOPHOT
     - 16 to 17
     - 42
     - (−5, −16, −2)
     - (44, 70, 57)
   * - NGC 6791, DAOPHOT
     - 17 to 18
     - 150
     - (−9, −30, −26)
     - (98, 88, 110)
   * - NGC 6791, DAOPHOT
     - 18 to 18.5
     - 75
     - (−12, 0, −18)
     - (247, 156, 200)
   * - NGC 6791, DAOPHOT
     - 18.5 to 19
     - 48
     - (−90, −96, −25)
     - (360, 167, 285)
   * - M2, 1.5′ to 3′, DAOPHOT
     - 14 to 18
     - 80
     - (10, 11, 15)
     - (47, 62, 50)
   * - M2, 1.5′ to 3′, DAOPHOT
     - 18 to 19
     - 153
     - (119, 173, 153)
     - (141, 186, 141)
   * - M2, 1.5′ to 3′, DAOPHOT
     - 19 to 20
     - 338
     - (80, 116, 109)
     - (137, 160, 149)
   * - M2, 1.5′ to 3′, DAOPHOT
     - 20 to 21
     - 255
     - (30, 59, 36)
     - (154, 125, 126)
   * - M2, 3′ to 10′, DAOPHOT
     - 14 to 18
     - 16
     - (−17, −27, −10)
     - (27, 14, 27)
   * - M2, 3′ to 10′, DAOPHOT
     - 18 to 19
     - 25
     - (−6, −5, −8)
     - (25, 27, 28)
   * - M2, 3′ to 10′, DAOPHOT
     - 19 to 20
     - 66
     - (35, 26, 21)
     - (85, 63, 47)
   * - M2, 3′ to 10′, DAOPHOT
     - 20 to 21
     - 103
     - (−12, 0, 2)
     - (79, 64, 78)
   * - M2, 1.5′ to 3′, added stars
     - 16 to 18
     - 238
     - (−1, −13, −21)
     - (26, 18, 19)
   * - M2, 1.5′ to 3′, added stars
     - 18 to 19
     - 119
     - (12, −12, −20)
     - (49, 41, 37)
   * - M2, 1.5′ to 3′, added stars
     - 19 to 20
     - 121
     - (−7, −48, −56)
     - (169, 138, 141)
   * - M2, 1.5′ to 3′, added stars
     - 20 to 21
     - 100
     - (1, −54, −55)
     - (273, 233, 231)
   * - M2, 3′ to 10′, added stars
     - 16 to 18
     - 655
     - (−4, −4, −6)
     - (6, 5, 8)
   * - M2, 3′ to 10′, added stars
     - 18 to 19
     - 293
     - (1, −3, −7)
     - (12, 11, 13)
   * - M2, 3′ to 10′, added stars
     - 19 to 20
     - 305
     - (7, −3, −9)
     - (21, 19, 26)
   * - M2, 3′ to 10′, added stars
     - 20 to 21
     - 299
     - (10, −7, −4)
     - (47, 38, 46)

.. list-table:: NGC 6819 from a 1 m telescope
   :header-rows: 1

   * - Gaia's stars down to V = 16.5
     - Called galaxies
     - Over 0.2 mag off
   * - 51
     - 0
     - 4

