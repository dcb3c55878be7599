"""From each original file to a tidy frame."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd

LABOR_SHARE = 0.21221  # in Eaton and Kortum's adjustment for intermediates
# These files number their countries, and do not name them.
_OECD = "AUS AUT BEL CAN DNK FIN FRA DEU GRC ITA JPN NLD NZL NOR PRT ESP SWE GBR USA"
_THIRTY = """ARG AUS AUT BEL BRA CAN CHN CZE FIN FRA DEU GRC IND IDN ITA JPN KOR MYS MEX POL PRT RUS
ZAF ESP SWE CHE THA TUR GBR USA"""
_LOG_OF_GRAVITY = """
2 Albania; 3 Algeria; 6 Angola; 8 Argentina; 11 Australia; 12 Austria; 14 Bahamas; 15 Bahrain;
16 Bangladesh; 17 Barbados; 19 Belgium-Lux; 20 Belize; 21 Benin; 23 Bhutan; 24 Bolivia; 27 Brazil;
28 Brunei; 29 Bulgaria; 30 Burkina Faso; 31 Burundi; 32 Cambodia; 33 Cameroon; 34 Canada;
37 Central Afr Rep; 38 Chad; 40 Chile; 41 China; 42 Colombia; 43 Comoros; 44 Congo Dem Rep;
45 Congo Rep; 46 Costa Rica; 47 Cote D'Ivoire; 50 Cyprus; 52 Denmark; 53 Djibouti;
55 Dominican Rp; 56 Ecuador; 57 Egypt; 58 El Salvador; 59 Eq Guinea; 62 Ethiopia; 64 Fiji;
65 Finland; 66 France; 68 Gabon; 69 Gambia; 71 Germany; 72 Ghana; 73 Greece; 77 Guatemala;
78 Guinea; 79 Guinea-Bissau; 80 Guyana; 81 Haiti; 82 Honduras; 83 Hong kong; 84 Hungary;
85 Iceland; 86 India; 87 Indonesia; 88 Iran; 90 Ireland; 92 Israel; 93 Italy; 94 Jamaica;
95 Japan; 96 Jordan; 98 Kenya; 99 Kiribati; 101 Korea Rp; 104 Laos P Dem R; 106 Lebanon;
115 Madagascar; 116 Malawi; 117 Malaysia; 118 Maldives; 119 Mali; 120 Malta; 122 Mauritania;
123 Mauritius; 125 Mexico; 129 Mongolia; 130 Morocco; 131 Mozambique; 134 Nepal; 135 Netherlands;
137 New Caledonia; 138 New Zealand; 139 Nicaragua; 140 Niger; 141 Nigeria; 143 Norway; 144 Oman;
145 Pakistan; 147 Panama; 148 Papua N Guinea; 149 Paraguay; 150 Peru; 151 Philippines; 152 Poland;
153 Portugal; 156 Romania; 157 Russian Federation; 158 Rwanda; 161 Saudi Arabia; 162 Senegal;
163 Seychelles; 164 Sierra Leone; 165 Singapore; 168 Solomon Islds; 170 South Africa; 171 Spain;
172 Sri Lanka; 173 St Kitts and the Nevis; 176 Sudan; 177 Suriname; 179 Sweden; 180 Switzerland;
181 Syrn Arab Rp; 183 Tanzania; 184 Thailand; 185 Togo; 187 Trinidad Tbg; 188 Tunisia; 189 Turkey;
191 Uganda; 193 Untd Arab Em; 194 UK; 195 USA; 196 Uruguay; 199 Venezuela; 200 Vietnam; 203 Yemen;
205 Zambia; 206 Zimbabwe
"""


def r_frame(path: Path) -> pd.DataFrame:
    """The one frame in an .rda file."""
    import rdata

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Missing constructor")  # a tibble is read as a frame
        (frame,) = rdata.read_rda(path).values()
    return frame.rename(columns=str)


def stata_flows(path: Path) -> pd.DataFrame:
    """With the names that the other sets use."""
    names = {"isoexp": "exporter", "isoimp": "importer", "FTA": "fta"}
    return pd.read_stata(path, convert_categoricals=False).rename(columns=names)


def log_of_gravity(path: Path) -> pd.DataFrame:
    """Sorted by pair."""
    flows = stata_flows(path).rename(columns={"s2_ex": "exporter_id", "s1_im": "importer_id"})
    entries = (entry.split(maxsplit=1) for entry in _LOG_OF_GRAVITY.split(";"))
    names = {int(code): name.strip() for code, name in entries}
    sides = {side: flows[f"{side}_id"].map(names) for side in ("exporter", "importer")}
    return flows.assign(**sides).sort_values(["exporter_id", "importer_id"])


def guide_panel(path: Path) -> pd.DataFrame:
    """Sorted by pair and year."""
    return r_frame(path).sort_values(["exporter", "importer", "year"])


def guide_results(path: Path) -> pd.DataFrame:
    """A sheet of the Advanced Guide's chapter 2."""
    return pd.read_excel(path, engine="calamine").rename(
        columns={
            "change_Xi_CDL": "exports_conditional_pct",
            "change_Xi_FULL": "exports_full_pct",
            "change_price_FULL": "price_full_pct",
            "change_IMR_FULL": "imr_full_pct",
            "change_rGDP_FULL": "real_gdp_full_pct",
            "Y_BLN": "output_baseline",
        }
    )


def enlargement_results(path: Path) -> pd.DataFrame:
    """Only the year 2000 has them."""
    names = {
        "eu_effect": "partial_effect",
        "w_eu": "welfare_additive",
        "X_eu": "trade_additive",
        "w_mult": "welfare_multiplicative",
        "X_mult": "trade_multiplicative",
    }
    return r_frame(path).query("year == 2000").rename(columns=names)


def teen_employment(path: Path) -> pd.DataFrame:
    """With the outcome in levels too."""
    counties = r_frame(path).rename(columns={"first.treat": "first_treat"})
    return counties.assign(emp=np.exp(counties["lemp"]).round())


def oecd_trade(path: Path) -> pd.DataFrame:
    """The dummies are zero for home sales."""
    given, codes = pd.read_csv(path, encoding="utf-8-sig"), np.array(_OECD.split())
    importers, exporters = given["import_country"], given["export_country"]
    plain, adjusted, is_abroad = given["trade"], given["trade_prime"], importers != exporters
    return pd.DataFrame(
        {
            "importer": codes[importers - 1],
            "exporter": codes[exporters - 1],
            "ln_xni_xnn": plain,
            "ln_xni_xnn_prime": adjusted,
            "ln_norm_share": plain - (adjusted - plain) * LABOR_SHARE / (1 - LABOR_SHARE),
            "dist_miles": (1000 * given["distance"]).round(),
            "border": given["border"],
            "common_language": given["common_language"] * is_abroad,
            "both_ec": given["both_in_EU"] * is_abroad,
            "both_efta": given["both_in_EFTA"] * is_abroad,
        }
    )


def oecd_prices(path: Path) -> pd.DataFrame:
    """The file leaves out the USA, which is the base."""
    index = pd.MultiIndex.from_product([_OECD.split(), range(1, 51)], names=["country", "good"])
    prices = np.append(np.loadtxt(path), np.zeros(50))
    return index.to_frame(index=False).assign(log_price=prices)


def thirty_economies(path: Path) -> pd.DataFrame:
    """The file's matrices are exporter by importer. Of the prices, only the gaps are kept."""
    from scipy.io import loadmat

    given, codes = loadmat(path), _THIRTY.split()
    prices = np.log(given["pmat_30"][:, given["istraded"].ravel() == 1])
    ratios = np.sort(prices[:, None] - prices[None], axis=2).reshape(len(codes) ** 2, -1)
    pairs = pd.MultiIndex.from_product([codes, codes], names=["importer", "exporter"])
    return pairs.to_frame(index=False).assign(
        share=given["tradeshare"].T.ravel(),
        dist_km=given["distance"].T.ravel(),
        border=given["b"].T.ravel(),
        gap_1=ratios[:, -1] - ratios.mean(axis=1),
        gap_2=ratios[:, -2] - ratios.mean(axis=1),
    )


def separation_example(path: Path) -> pd.DataFrame:
    """With the same names for the effects in all."""
    return pd.read_csv(path).rename(columns={"i": "id1", "j": "id2"})
