"""The numbers printed in Lv and Zhang's tables. They are shown beside ours and never used."""

# p -> method -> (nonzeros above 1e-8, seconds, relative error). Above 1e-4 all have 3p - 2.
CASE1 = {
    200: {
        "giss": (598, 0.1084, 9.10e-10),
        "htp": (598, 0.0826, 9.10e-10),
        "clime": (1780, 0.4679, 1.00e-9),
        "admm-clime": (1388, 0.2649, 8.14e-10),
        "admm": (1390, 0.2615, 8.99e-10),
    },
    2000: {
        "giss": (5998, 2.4252, 9.09e-10),
        "htp": (5998, 5.4236, 9.09e-10),
        "clime": (17980, 6168.5, 1.04e-9),
        "admm-clime": (13988, 709.4917, 7.98e-10),
        "admm": (13992, 733.7321, 8.97e-10),
    },
}

# p -> method -> the Frobenius, matrix L1, operator and largest-entry columns.
CASE2_NORMS = {
    200: {
        "giss": (0.5457, 0.1084, 0.0125, 0.1314),
        "htp": (0.2485, 0.0884, 0.0571, 0.1088),
        "admm": (0.3343, 0.2107, 0.0793, 0.1412),
        "admm-clime": (1.2255, 0.5865, 0.2515, 0.1530),
    },
    100: {
        "giss": (1.6411, 5.1000, 0.9443, 1.4988),
        "htp": (11.2055, 4.1144, 2.7254, 0.9448),
        "admm": (12.7463, 9.2365, 0.7048, 1.4200),
        "admm-clime": (12.7505, 9.2454, 0.7048, 1.4200),
    },
}

# p -> method -> (TP %, TN %, seconds on 20 cores).
CASE2_RECOVERY = {
    200: {
        "giss": (99.93, 99.71, 0.1219),
        "htp": (99.95, 99.81, 0.3885),
        "admm": (99.75, 99.1, 0.1308),
        "admm-clime": (99.97, 98.69, 0.4589),
    },
    600: {
        "giss": (94.29, 100, 3.4359),
        "htp": (92.35, 100, 43.1578),
        "admm": (91.89, 99.97, 12.7318),
        "admm-clime": (96.52, 99.99, 13.6197),
    },
}
