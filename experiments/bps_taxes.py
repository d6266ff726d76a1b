"""The federal income tax, earned income tax credit (EITC) and food stamps of US couples in 1998-2008.

The schedules are those in the replication files of Blundell, Pistaferri and Saporta-Eksten (2016), in dollars
of each year. `progressivity` summarises them as that paper does.
"""

import numpy as np
import pandas as pd

_UNTIL_2000 = (0.15, 0.28, 0.31, 0.36, 0.396)
_FROM_2004 = (0.1, 0.15, 0.25, 0.28, 0.33, 0.35)
# The marginal rates, and the earnings at which each but the first begins.
BRACKETS = {
    1998: (_UNTIL_2000, (42_350, 102_300, 155_950, 278_450)),
    2000: (_UNTIL_2000, (43_050, 104_050, 158_550, 283_150)),
    2002: ((0.1, 0.15, 0.27, 0.3, 0.35, 0.386), (12_000, 46_700, 112_850, 171_950, 307_050)),
    2004: (_FROM_2004, (14_300, 58_100, 117_250, 178_650, 319_100)),
    2006: (_FROM_2004, (15_100, 61_300, 123_700, 188_450, 336_550)),
    2008: (_FROM_2004, (16_000, 65_100, 131_400, 200_300, 357_700)),
}
# With no child, one, and more: the rates at which the credit rises and falls, and then by year the earnings
# at which it stops rising, starts to fall, and ends.
CREDIT_RATES = np.array([(0.0765, 0.0765), (0.34, 0.1598), (0.4, 0.2106)])
CREDIT_LIMITS = {
    1998: ((4_460, 5_570, 10_030), (6_680, 12_260, 26_473), (9_390, 12_260, 30_095)),
    2000: ((4_610, 5_770, 10_380), (6_920, 12_690, 27_413), (9_720, 12_690, 31_152)),
    2002: ((4_910, 7_150, 12_060), (7_370, 14_520, 30_201), (10_350, 14_520, 34_178)),
    2004: ((5_100, 7_390, 12_490), (7_660, 15_040, 31_338), (10_750, 15_040, 35_458)),
    2006: ((5_380, 8_740, 14_120), (8_080, 16_810, 34_001), (11_340, 16_810, 38_348)),
    2008: ((5_720, 10_160, 15_880), (8_580, 18_740, 36_995), (12_060, 18_740, 41_646)),
}
# A month's food stamps for families of two to eight, what each further member adds, and the deduction from a
# month's earnings for families of up to three, four, five, and more.
STAMPS = {
    1998: ((224, 321, 408, 485, 582, 643, 735), 92, (134, 134, 134, 134)),
    2000: ((234, 335, 426, 506, 607, 671, 767), 96, (134, 134, 134, 134)),
    2002: ((248, 356, 452, 537, 644, 712, 814), 102, (134, 134, 134, 134)),
    2004: ((259, 371, 471, 560, 672, 743, 849), 106, (134, 134, 149, 171)),
    2006: ((278, 399, 506, 601, 722, 798, 912), 114, (134, 134, 153, 175)),
    2008: ((298, 426, 542, 643, 772, 853, 975), 122, (134, 143, 167, 191)),
}


def taxes_and_stamps(year: int, couples: pd.DataFrame) -> pd.DataFrame:
    """The `tax` net of the credit, and the food `stamps`, of one year's couples."""
    earnings, size = couples["earnings"].to_numpy(), couples["fsize"].to_numpy(int)
    rates, starts = BRACKETS[year]
    in_bracket = np.diff(np.minimum(earnings[:, None], [0, *starts, np.inf]), axis=1)

    children = np.minimum(couples["kids"].to_numpy(int), 2)
    rise, fall = CREDIT_RATES[children].T
    plateau, decline, end = np.array(CREDIT_LIMITS[year])[children].T
    credit = rise * np.minimum(earnings, plateau) - fall * np.maximum(earnings - decline, 0)

    allotments, further, deductions = STAMPS[year]
    most = np.take(allotments, size - 2, mode="clip") + further * np.maximum(size - 8, 0)
    counted = np.maximum(0.8 * earnings / 12 - np.take(deductions, size - 3, mode="clip"), 0)
    is_eligible = earnings <= 1.3 * couples["poverty_line"].fillna(np.inf)
    stamps = 12 * np.maximum(most - 0.3 * counted, 10)
    columns = {
        "tax": in_bracket @ rates - credit * (earnings < end),
        "stamps": np.where(is_eligible, stamps, 0),
    }
    return pd.DataFrame(columns, couples.index)


def progressivity(couples: pd.DataFrame, poverty_lines: pd.DataFrame) -> pd.DataFrame:
    """Each row's `mu` and `chi`, from a fit of `chi * earnings ** (1 - mu)` to earnings after tax.

    The fit is by year or, for couples who get food stamps, by their number of children. `couples` has `year`,
    nominal `earnings`, `fsize` and `kids`.
    """
    keys = ["year", "fsize", "kids"]
    lines = (
        couples[keys].clip(upper=pd.Series([np.inf, 9, 8], keys), axis=1).merge(poverty_lines, "left", keys)
    )
    couples = couples.assign(poverty_line=lines["poverty_line"].to_numpy())
    paid = pd.concat(
        [taxes_and_stamps(int(year), rows) for year, rows in couples.groupby("year")]
    ).sort_index()
    net = couples["earnings"] - paid["tax"] + paid["stamps"]
    group = couples["year"].mask(paid["stamps"] > 0, couples["kids"].clip(upper=2))
    group = group.mask(net >= 3 * couples["earnings"])  # transfers that dwarf earnings are left out
    logs = np.log(pd.DataFrame({"gross": couples["earnings"], "net": net}))
    fitted = pd.DataFrame(np.nan, couples.index, ["mu", "chi"])
    for _, rows in logs.groupby(group):
        slope, intercept = np.polyfit(*rows.dropna().to_numpy().T, 1)
        fitted.loc[rows.index] = 1 - slope, np.exp(intercept)
    return fitted
