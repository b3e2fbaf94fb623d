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
     - (9, −5, −15)
     - (26, 23, 29)
   * - NGC 6791, DAOPHOT
     - 16 to 17
     - 42
     - (−6, −12, −3)
     - (52, 55, 56)
   * - NGC 6791, DAOPHOT
     - 17 to 18
     - 149
     - (−7, −30, −25)
     - (106, 90, 105)
   * - NGC 6791, DAOPHOT
     - 18 to 18.5
     - 73
     - (−8, −1, −18)
     - (240, 150, 180)
   * - NGC 6791, DAOPHOT
     - 18.5 to 19
     - 46
     - (−114, −100, −23)
     - (348, 183, 308)
   * - M2, 1.5′ to 3′, DAOPHOT
     - 14 to 18
     - 80
     - (11, 12, 17)
     - (46, 60, 53)
   * - M2, 1.5′ to 3′, DAOPHOT
     - 18 to 19
     - 154
     - (109, 171, 145)
     - (136, 169, 147)
   * - M2, 1.5′ to 3′, DAOPHOT
     - 19 to 20
     - 338
     - (69, 106, 91)
     - (133, 149, 145)
   * - M2, 1.5′ to 3′, DAOPHOT
     - 20 to 21
     - 254
     - (27, 59, 30)
     - (157, 127, 121)
   * - M2, 3′ to 10′, DAOPHOT
     - 14 to 18
     - 16
     - (−19, −26, −11)
     - (26, 15, 30)
   * - M2, 3′ to 10′, DAOPHOT
     - 18 to 19
     - 25
     - (−11, −16, −10)
     - (20, 30, 23)
   * - M2, 3′ to 10′, DAOPHOT
     - 19 to 20
     - 66
     - (32, 26, 21)
     - (86, 68, 49)
   * - M2, 3′ to 10′, DAOPHOT
     - 20 to 21
     - 104
     - (−13, −4, 2)
     - (77, 56, 75)
   * - M2, 1.5′ to 3′, added stars
     - 16 to 18
     - 238
     - (4, −12, −21)
     - (26, 18, 19)
   * - M2, 1.5′ to 3′, added stars
     - 18 to 19
     - 119
     - (15, −14, −29)
     - (52, 45, 38)
   * - M2, 1.5′ to 3′, added stars
     - 19 to 20
     - 123
     - (−5, −46, −65)
     - (159, 134, 137)
   * - M2, 1.5′ to 3′, added stars
     - 20 to 21
     - 100
     - (−1, −36, −56)
     - (228, 199, 215)
   * - M2, 3′ to 10′, added stars
     - 16 to 18
     - 655
     - (0, −3, −7)
     - (6, 5, 8)
   * - M2, 3′ to 10′, added stars
     - 18 to 19
     - 293
     - (5, −2, −7)
     - (12, 11, 13)
   * - M2, 3′ to 10′, added stars
     - 19 to 20
     - 304
     - (10, −2, −10)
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

