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
     - (13, −5, −11)
     - (29, 22, 28)
   * - NGC 6791, DAOPHOT
     - 16 to 17
     - 42
     - (−3, −12, 0)
     - (45, 54, 55)
   * - NGC 6791, DAOPHOT
     - 17 to 18
     - 149
     - (−10, −27, −23)
     - (105, 87, 107)
   * - NGC 6791, DAOPHOT
     - 18 to 18.5
     - 73
     - (−6, −3, −21)
     - (251, 154, 173)
   * - NGC 6791, DAOPHOT
     - 18.5 to 19
     - 46
     - (−120, −101, −28)
     - (352, 184, 306)
   * - M2, 1.5′ to 3′, DAOPHOT
     - 14 to 18
     - 80
     - (12, 12, 17)
     - (46, 61, 53)
   * - M2, 1.5′ to 3′, DAOPHOT
     - 18 to 19
     - 154
     - (109, 171, 145)
     - (134, 170, 147)
   * - M2, 1.5′ to 3′, DAOPHOT
     - 19 to 20
     - 338
     - (68, 105, 89)
     - (132, 149, 145)
   * - M2, 1.5′ to 3′, DAOPHOT
     - 20 to 21
     - 254
     - (26, 59, 29)
     - (157, 127, 121)
   * - M2, 3′ to 10′, DAOPHOT
     - 14 to 18
     - 16
     - (−19, −26, −10)
     - (26, 14, 30)
   * - M2, 3′ to 10′, DAOPHOT
     - 18 to 19
     - 25
     - (−11, −15, −10)
     - (20, 30, 23)
   * - M2, 3′ to 10′, DAOPHOT
     - 19 to 20
     - 66
     - (31, 25, 20)
     - (86, 68, 49)
   * - M2, 3′ to 10′, DAOPHOT
     - 20 to 21
     - 104
     - (−14, −4, 0)
     - (76, 56, 74)
   * - M2, 1.5′ to 3′, added stars
     - 16 to 18
     - 238
     - (4, −13, −21)
     - (26, 19, 19)
   * - M2, 1.5′ to 3′, added stars
     - 18 to 19
     - 119
     - (16, −13, −29)
     - (50, 46, 38)
   * - M2, 1.5′ to 3′, added stars
     - 19 to 20
     - 123
     - (−4, −49, −67)
     - (166, 134, 139)
   * - M2, 1.5′ to 3′, added stars
     - 20 to 21
     - 100
     - (−13, −40, −63)
     - (240, 207, 219)
   * - M2, 3′ to 10′, added stars
     - 16 to 18
     - 655
     - (0, −3, −7)
     - (6, 5, 8)
   * - M2, 3′ to 10′, added stars
     - 18 to 19
     - 293
     - (5, −3, −8)
     - (12, 11, 13)
   * - M2, 3′ to 10′, added stars
     - 19 to 20
     - 304
     - (11, −3, −10)
     - (21, 19, 25)
   * - M2, 3′ to 10′, added stars
     - 20 to 21
     - 299
     - (12, −6, −5)
     - (45, 35, 45)

.. list-table:: NGC 6819 from a 1 m telescope
   :header-rows: 1

   * - Gaia's stars down to V = 16.5
     - Called galaxies
     - Over 0.2 mag off
   * - 51
     - 0
     - 3

