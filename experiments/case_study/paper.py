"""The paper's experimental design and its published figures, for comparison only."""

FORMULATIONS = {"gaussian": "Gaussian", "ra": "RA", "ca": "CA", "bm": "BM"}
SIZES = (500, 1000, 2000, 5000)
REPLICATES = 20
TEST_GROUPS = 20
TEST_ROWS = 1000
TRIM = 0.001
COST_EPS = (0.05, 0.10)
RELIABILITY_EPS = (0.05, 0.25)
SWEEP_EPS = tuple(percent / 100 for percent in range(1, 26))

# The standard deviation of the total error that Table I implies, MW.
SPREAD = 5.3

# Table I. By formulation and ε: the least, average and greatest cost at each of SIZES.
COSTS = {
    ("gaussian", 0.05): (
        (4891, 4903, 4927), (4894, 4907, 4925), (4895, 4907, 4915), (4903, 4906, 4913)
    ),
    ("gaussian", 0.10): (
        (4849, 4858, 4877), (4851, 4862, 4876), (4852, 4861, 4868), (4858, 4861, 4866)
    ),
    ("ra", 0.05): ((5078, 5468, 6069), (5192, 5918, 6119), (5748, 6001, 6110), (5985, 6046, 6121)),
    ("ra", 0.10): ((5035, 5377, 5904), (5134, 5772, 5948), (5623, 5845, 5940), (5830, 5885, 5950)),
    ("ca", 0.05): ((5094, 5501, 6127), (5212, 5970, 6180), (5793, 6057, 6171), (6040, 6104, 6183)),
    ("ca", 0.10): ((5064, 5439, 6015), (5173, 5870, 6063), (5708, 5950, 6054), (5934, 5994, 6065)),
    ("bm", 0.05): ((5122, 5561, 6235), (5250, 6066, 6292), (5875, 6159, 6282), (6141, 6211, 6295)),
    ("bm", 0.10): ((5122, 5561, 6235), (5250, 6066, 6292), (5875, 6159, 6282), (6141, 6211, 6295)),
}  # fmt: skip

# Tables II and III. By data size and ε: the least, average and greatest joint reliability, in
# percent, of each of FORMULATIONS.
RELIABILITIES = {
    (5000, 0.05): ((87.5, 88.7, 90.2), (99.7, 99.9, 100), (99.8, 99.9, 100), (99.8, 100, 100)),
    (5000, 0.25): ((53.2, 55.2, 57.5), (99.5, 99.8, 100), (99.5, 99.8, 100), (99.8, 100, 100)),
    (500, 0.05): ((85.4, 86.9, 89.2), (98.3, 99.1, 99.6), (98.5, 99.3, 99.8), (98.9, 99.5, 99.8)),
    (500, 0.25): ((51.6, 53.4, 55.4), (88.7, 90, 92.1), (94.7, 95.9, 96.7), (98.9, 99.5, 99.8)),
}
