"""Methods paragraphs: what was really done, in sentences for a paper, with their references."""

import re
from collections.abc import Iterable, Iterator, Sequence
from importlib.metadata import version

from ionchan.base.units import format_time
from ionchan.experiment.record import Record
from ionchan.fitting.estimate import Estimate, is_corrected
from ionchan.model.laws import as_law
from ionchan.records.amplifier import format_frequency

REFERENCES = {
    "Butler & Wood 2004": "Butler RW, Wood ATA (2004). Ann Statist 32:2712–2730.",
    "Chung et al. 2013": "Chung Y, Rabe-Hesketh S, Dorie V, Gelman A, Liu J (2013). "
    "Psychometrika 78:685–709.",
    "Colquhoun & Sigworth 1995": "Colquhoun D, Sigworth FJ (1995). In Single-Channel Recording, "
    "2nd edn, ed. Sakmann B, Neher E, pp. 483–587. Plenum, New York.",
    "Colquhoun, Hawkes & Srodzinski 1996": "Colquhoun D, Hawkes AG, Srodzinski K (1996). "
    "Phil Trans R Soc Lond A 354:2555–2590.",
    "Gouriéroux, Monfort & Renault 1993": "Gouriéroux C, Monfort A, Renault E (1993). "
    "J Appl Econometrics 8:S85–S118.",
    "Hawkes, Jalali & Colquhoun 1990": "Hawkes AG, Jalali A, Colquhoun D (1990). "
    "Phil Trans R Soc Lond A 332:511–538.",
    "Holm 1979": "Holm S (1979). Scand J Statist 6:65–70.",
    "Moffatt 2007": "Moffatt L (2007). Biophys J 93:74–91.",
    "Rabiner 1989": "Rabiner LR (1989). Proc IEEE 77:257–286.",
    "Schwarz 1978": "Schwarz G (1978). Ann Statist 6:461–464.",
    "Vehtari et al. 2021": "Vehtari A, Gelman A, Simpson D, Carpenter B, Bürkner P-C (2021). "
    "Bayesian Anal 16:667–718.",
}
"""Each reference, by the words with which a sentence cites it."""

_MISSED_EVENTS = {
    "exact": "exactly (Hawkes, Jalali & Colquhoun 1990), by numerical Laplace inversion",
    "hybrid": "approximately, with saddlepoint truncated transforms (Butler & Wood 2004)",
    "saddlepoint": "by a saddlepoint approximation (Butler & Wood 2004)",
}


def paragraph(sentences: Iterable[str]) -> str:
    """The sentences, one that names the program, and then each reference that they cite."""
    text = " ".join([*sentences, f"The analysis used ionchan {version('ionchan')}."])
    cited = [reference for words, reference in REFERENCES.items() if words in text]
    text = re.sub(r"(?<=\d )u(?=[sM]\b)", "µ", text)
    return "\n".join([text, *[""] * bool(cited), *cited, ""])


def counted(number: int, noun: str) -> str:
    """Such as "1 record" and "1,200 dwells"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def listed(words: Iterable[str]) -> str:
    """Such as "a, b and c". If they are all the same, it is said once."""
    *others, last = words
    return last if set(others) <= {last} else f"{', '.join(others)} and {last}"


def record_sentences(records: Sequence[Record]) -> Iterator[str]:
    """How the records were idealised, cut and grouped."""
    recorders = [record.recorder for record in records if record.recorder is not None]
    if filters := sorted({r.analogue.frequency for r in recorders if r.filter < 1e9}):
        frequencies = listed(format_frequency(float(f"{f:.2g}")) for f in filters)
        yield f"Currents were filtered at {frequencies} (−3 dB, all recording filters together)."
    timings = [record.timing for record in records]
    if any(timing.dead_time.open or timing.dead_time.closed for timing in timings):
        dead_times = listed(_at_most_six([str(timing.dead_time) for timing in timings]))
        yield f"A dead time of {dead_times} was imposed (Colquhoun & Sigworth 1995)."
    if cuts := [format_time(timing.t_crit) for timing in timings if timing.t_crit]:
        which = f", in {len(cuts)} of {len(records)} records" * (len(cuts) < len(records))
        longest = listed(_at_most_six(cuts))
        yield f"Closings longer than {longest} separated groups of openings{which}."
    if any(record.drop_stacked for record in records):
        yield "Groups with stacked openings were left out."
    if any(record.exclude or record.window for record in records):
        yield "Only chosen stretches of time were used."
    for number, record in enumerate(records, start=1):
        for text in record.notes:
            if getattr(text, "code", "") == "selected":
                yield (
                    f"In record {number}, {text}"
                    if len(records) > 1
                    else text[0].upper() + text[1:]
                )


def _at_most_six(words: list[str]) -> list[str]:
    return words if len(words) <= 6 else list(dict.fromkeys(words))


def fit_sentences(result: Estimate) -> Iterator[str]:
    """How a mechanism was fitted."""
    records, mechanism = result.problem.records, result.problem.mechanism
    yield from record_sentences(records)
    dwells, samples = sum(r.dwells for r in result.records), sum(c.samples for c in result.currents)
    data = [f"{counted(dwells, 'dwell')} from {counted(len(records), 'record')}"] * bool(records)
    if samples:
        currents = counted(len(result.currents), "macroscopic current")
        data.append(f"{counted(samples, 'sample')} of {currents}")
    kind = "Markov" if mechanism.is_markov else "semi-Markov"
    yield (
        f"A {kind} mechanism with {len(mechanism.states)} states and "
        f"{counted(result.df_model, 'free parameter')} was fitted by maximum likelihood to "
        f"{' and '.join(data)}."
    )
    noises = {current.noise for current in result.problem.currents}
    if "gating" in noises:
        yield (
            "The currents' gating noise was allowed for by a Kalman filter (Moffatt 2007), with a "
            "sandwich estimate wherever that gave larger errors."
        )
    if "white" in noises:
        yield "Currents whose noise was taken to be white were fitted by least squares."
    given = [state.law for state in mechanism.states] + [rate.law for rate in mechanism.rates]
    laws = {as_law(law).name for law in given if law is not None}
    if shaped := sorted(laws - {"exponential"}):
        yield f"Some holding times had {listed(shaped).replace('_', ' ')} distributions."
    if any(record.timing.dead_time.open or record.timing.dead_time.closed for record in records):
        yield f"Missed events were allowed for {_MISSED_EVENTS[result.method]}."
    if any(record.vectors == "chs" for record in records):
        yield (
            "Where groups were bursts, their likelihood allowed for the long closings beside them "
            "(Colquhoun, Hawkes & Srodzinski 1996)."
        )
    if channels := sorted({record.n_channels for record in records} - {1}):
        yield f"Patches were taken to hold {listed(map(str, channels))} independent channels."
    if any(rate.reversible for rate in mechanism.rates):
        yield "Microscopic reversibility was imposed."
    if len(result._starts) > 1:
        yield f"The search was begun from {len(result._starts)} points."
    if is_corrected(result):
        yield (
            "The estimates were corrected for the filter, noise and idealiser by simulating them "
            "(indirect inference; Gouriéroux, Monfort & Renault 1993)."
        )
    if result.converged:
        own = ", with the correction's own error" * is_corrected(result)
        yield f"Standard errors are from the observed information{own}."
    else:
        yield "The fit did not converge, so its values are not estimates."
