"""What people call a summary. The lists only add to the evidence of the numbers; they need not be whole."""

from __future__ import annotations

import functools
import re
from dataclasses import dataclass

# A label with one of these at its end, such as "Lot A Total", is seldom a level.
SUMMARY = re.compile(
    r"(?i)(?:.+ )?(?:(?:sub)?totals?|sum|mean|average|avg|summe|gesamt|mittelwert|moyenne|promedio)[.:]?"
)
NEVER_A_LEVEL = re.compile(r"(?i)(?:(?:grand|overall) .+|subtotals?|sum|mean|avg|summe|mittelwert)[.:]?")

# By statistic: words that mean little else, and words that also name people, places and treatments.
_WORDS = {
    "mean": (
        r"means?|averages?|avg|x[- ]?(?:double[- ]?)?bar|x̄|x̿|mittelwert|durchschnitt|moyenne|promedio|média"
        r"|gemiddelde|medelvärde|gennemsnit|keskiarvo|średnia|průměr|átlag|ortalama|среднее|平均值?|平均値|평균",
        r"media|mittel|mw|moy|ave?",
    ),
    "total": (
        r"(?:sub)?-?totals?|sum|summe|gesamt|totale|totaal|итого|всего|сумма|合計|合计|总计|小計|小计|합계|∑|(?-i:Σ)",
        r"somme|suma|soma|somma|summa|toplam|razem",
    ),
    "range": (r"r[- ]?bar|r̄|spannweite|étendue|размах|极差", r"ranges?|rango|amplitude|範囲|범위"),
    "SD": (
        r"standard deviation|st(?:an)?d?\.? ?dev|standardabweichung|stabw|[ée]cart[- ]type"
        r"|desviaci[oó]n (?:est[aá]ndar|t[ií]pica)|desvio[- ]padrão|deviazione standard"
        r"|標準偏差|标准差|표준편차",
        r"s\.?d|std|(?-i:σ)",
    ),
    "difference": (r"difference|differenz|différence|diferencia", r"diff?|delta|Δ"),
    "relative range": (r"% ?rpd|rpd", r"rel\.? ?diff"),
    "geometric mean": (r"geomean|gmt", r"gm"),
    "variance": (r"variance|varianz|varianza", r"var"),
    "CV": (r"coefficient of variation|% ?(?:cv|rsd)|(?:cv|rsd) ?\(?%\)?", r"cv|rsd"),
    "standard error": (r"standard error|std\.? ?err(?:or)?", r"s\.?e\.?m?"),
    "median": (r"median", r"médiane|mediana"),
    "minimum": (r"minimum", r"min"),
    "maximum": (r"maximum", r"max"),
    "count": (r"anzahl", r"n|count"),
}
_LONGEST_LABEL = 40


@dataclass(frozen=True)
class Word:
    """The statistics that a label names. It is `plain` if the label is such a word and nothing else."""

    statistics: tuple[str, ...]
    plain: bool


@functools.cache
def _pattern() -> re.Pattern[str]:
    """Two groups for each statistic, in the order of `_WORDS`: its plain words, and its others."""
    parts = [rf"(?<!\w)({plain})(?!\w)|^({other})[.:]?$" for plain, other in _WORDS.values()]
    return re.compile("|".join(parts), re.IGNORECASE)


@functools.lru_cache(maxsize=4096)
def summary_word(label: str) -> Word | None:
    """What a label such as "Range" or "Mean of lot A" says of itself."""
    matches = list(_pattern().finditer(label)) if len(label) <= _LONGEST_LABEL and not label.isdigit() else []
    if not matches:
        return None
    groups = [(match.lastindex or 1) - 1 for match in matches]
    statistics = dict.fromkeys(list(_WORDS)[group // 2] for group in groups)
    if "total" in statistics:
        statistics["mean"] = None  # a pivot table heads its means "Total" too
    if "difference" in statistics:
        statistics["range"] = None
    if "geometric" in label.lower():
        statistics["geometric mean"] = None
    return Word(tuple(statistics), plain=groups[0] % 2 == 0 and matches[0][0] == label.rstrip(".: "))
