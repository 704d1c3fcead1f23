"""The words in which files speak of time: names of time columns, units, and names of sample times and rates."""

import dataclasses
import re
import unicodedata

from ._table import Column


def fold(text: str) -> str:
    """Text in lower case and without accents, so that `Čas`, `CAS` and `cas` are one word."""
    bare = "".join(each for each in unicodedata.normalize("NFKD", text) if unicodedata.category(each)[0] != "M")
    return unicodedata.normalize("NFC", bare).casefold()


def _listed(words: str) -> frozenset[str]:
    return frozenset(fold(words).split())


_UNIT_WORDS = {
    (1e-12, "picoseconds"): "ps psec picosecond",
    (1e-9, "nanoseconds"): "ns nsec nanos nanosec nanosecond nanosekunden нс 纳秒",
    (1e-6, "microseconds"): "us µs usec µsec micros microsec microsecond mikrosekunden microseconde microsegundo мкс "
    "微秒 マイクロ秒",
    (1e-3, "milliseconds"): "ms msec msek millis millisec millisecond millitm millisekunde millisekunden milliseconde "
    "milliseconden millisecondi milisegundo milissegundo milisekundy milisaniye мс мсек 毫秒 ミリ秒 밀리초",
    (0.01, "hundredths of a second"): "centisecond",
    (1.0, "seconds"): "s sec second sek sekund sekunde sekunden sekunder sekundy sekuntia seconde seconden secondi seg "
    "segundo secunde saniye sn detik másodperc с сек секунд секунды δευτ δευτερόλεπτα 秒 초",
    (60.0, "minutes"): "min mn minut minute minuten minuter minuti minuto minuty minuuttia dakika dk menit perc мин "
    "минут минуты хв λεπτά 分 分钟 分鐘 분",
    (3600.0, "hours"): "h hr hour std stunde stunden heure hora ore uur uren timmar hod hodiny godz godziny saat ч час "
    "часы год ώρες 小时 小時",
    (86400.0, "days"): "d day tag tage jour día giorni dagen dagar dny dni gün сут сутки дни ημέρες 天 日 일 datenum",
    (604800.0, "weeks"): "week woche wochen semaine semana",
}
UNIT_NAMES = dict(_UNIT_WORDS.keys())
_UNITS = {word: seconds for (seconds, _), words in _UNIT_WORDS.items() for word in _listed(words)}

# A column with one of the surest names is the time whatever it holds. The others must also advance.
_SUREST = _listed("time times timestamp datetime elapsed tout zeit temps tiempo")
_UNSPACED = "时间戳 時間戳 タイムスタンプ 时间 時間 时刻 時刻 日時 日期 시간 시각"
_TIME = _SUREST | _listed(
    "stamp clock date when epoch unix jd mjd tick ticks tstamp tvec tspan "
    "datum horodatage heure tempo hora fecha orario tijd tid "
    "aika aeg laiks laikas čas czas idő timp vrijeme vreme zaman süre saat waktu masa время час време χρόνος ώρα "
    f"זמן زمان الزمن الوقت समय เวลา {_UNSPACED}"
)
_LETTERS = _listed("t ts")
_FILLERS = _listed(
    "in en em of the de d di since from rel relative abs absolute local utc gmt cet cest z posix iso excel matlab "
    "serial test total system sim simulation log data sample value values vector x axis header field boot "
    "経過 经过 相对"
)
# A column that rises evenly under one of these names is a ramp or a count, not a clock.
_QUANTITIES = _listed(
    "index idx sample samples sequence step count counter number no nr n k id row frame cycle unnamed position pos "
    "distance depth height level angle frequency freq f wavelength ramp setpoint sp ref reference r input u output y "
    "voltage current speed temperature temp pressure force flow strain displacement spannung strom weg sollwert druck "
    "tension courant consigne corriente tensão posición napětí proud teplota napięcie prąd feszültség gerilim akım "
    "sıcaklık hız giriş çıkış напряжение ток скорость температура давление вход выход τάση ρεύμα ταχύτητα 电压 电流 "
    "速度 温度 位置 压力 流量 输入 输出 序号 電壓 電流 溫度 輸入 輸出 電圧 入力 出力 番号 전압 전류 속도 온도 입력 출력"
)
_CLOCK_FORMAT = re.compile(
    r"(?<![a-z])(?:d+[:._ ])?(?:h+[:._]?m+(?:in)?(?:[:._]?s+)?|m+(?:in)?[:._]s+(?:ec)?|mmss)(?![a-z])"
)
_CLOCK_LETTERS = str.maketrans("чмс时時分秒", "hmshhms")

_SAMPLING = r"(?:sampl(?:e|es|ing)|samp|scan|log(?:ging)?|record(?:ing)?|acq(?:uisition)?|measurement|storage|data)"
_SAMPLED = r"(?:d |de |di )?(?:echantillonnage|muestreo|amostragem|campionamento|probkowania|vzorkovani|дискретизации)"
_PERIOD = (
    rf"{_SAMPLING} ?(?:interval|period|step)|sampl(?:e|ing) ?time|time ?(?:step|interval|increment|delta)|dt|"
    r"delta ?(?:t|x|time)|t ?s|t ?samp(?:le|ling)?|[tx] ?inc(?:r|rement)?|h ?resolution|wf increment|"
    r"^(?:interval[lo]?|intervalle|increment)$|(?:abtast|mess|speicher) ?(?:intervall|periode)|abtastzeit|"
    rf"(?:periode|periodo|perioda|temps|tiempo|tempo|pas|intervall?[eo]|okres|czas|период|шаг|интервал) {_SAMPLED}|"
    r"vzorkovaci perioda|(?:采样|採樣|取樣|サンフリンク|샘플링) ?(?:周期|週期|间隔|間隔|时间|時間|주기|간격)"
)
_RATE = (
    rf"{_SAMPLING} ?(?:rate|freq(?:uency)?)|f ?s|f ?samp(?:le|ling)?|s ?rate|sr|sfreq|"
    r"samples (?:per )?s(?:ec(?:ond)?)?|(?:abtast|mess) ?(?:rate|frequenz)|vzorkovaci frekvence|"
    rf"(?:frequence|frecuencia|frequencia|frequenza|taux|tasa|taxa|czestotliwosc|частота) {_SAMPLED}|"
    r"(?:采样|採樣|取樣|サンフリンク|샘플링) ?(?:频率|頻率|率|周波数|レート|주파수|속도)"
)
_EITHER = r"(?:sampled|logged|recorded|acquired) (?:at|every)|sampling|^rate$"  # The unit says which.
_MAYBE = re.compile(r"sampl.+(?:time|rate)|interval|period|\brate\b|freq|step ?size|^t ?[ea]?$|^h$|^d[tx]$")
# A sample time with one of these in its name is something else's.
_OTHER_CLOCKS = _listed(
    "pid pi controller control ctrl regler loop pwm prbs excitation filter display plot max maximum minimum original"
)


def split_words(text: str) -> list[str]:
    """The folded words and numbers of a name, whether it is written `time_ms`, `TimeMs`, `timems` or `time/ms`."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?<=[a-z])(?=[A-Z][a-z])", " ", text)
    spaced = re.sub("|".join(_UNSPACED.split()), r" \g<0> ", spaced)
    spaced = re.sub(r"(?<![a-z])(time(?:stamp)?|zeit|t)([mun]s|sec|min)(?![a-z])", r"\1 \2", fold(spaced))
    return re.findall(r"[^\W\d_]+|\d+", spaced)


def find_clock_format(text: str) -> str:
    """The format that a header spells out, such as `mm:ss`, `h:min` or `hhmmss`, in Latin letters; or nothing."""
    match = _CLOCK_FORMAT.search(fold(text).translate(_CLOCK_LETTERS))
    return match[0] if match else ""


def _look_up_unit(word: str) -> float | None:
    return _UNITS.get(word) or _UNITS.get(word.removesuffix("s") if len(word) > 2 else "")


def parse_unit(unit: str) -> float | None:
    """The seconds in a unit such as `ms`, `in Minuten`, `x10 µs` or `days since 1970`; `None` if it is not of time."""
    text = re.sub(r"\b(?:since|from|seit)\b.*", "", fold(unit))
    multiple = re.fullmatch(r"\s*[x×*]?\s*(1/)?(\d+(?:[.,]\d+)?(?:e[+-]?\d+)?)\s*\*?\s*([^\W\d]+)\s*", text)
    if multiple:
        size, seconds = float(multiple[2].replace(",", ".")), _look_up_unit(multiple[3])
        return seconds * (1 / size if multiple[1] else size) if seconds and size else None
    words = re.findall(r"\w+|/", text)
    words = [word for word in words if _look_up_unit(word) or word not in _FILLERS | _TIME]
    return _look_up_unit(words[0]) if len(words) == 1 else None


def parse_rate_unit(unit: str) -> float | None:
    """The hertz in a unit such as `kHz`, `MS/s` or `samples per second`; `None` if it is not a rate."""
    match = re.fullmatch(
        r"([kmgкм]?) ?(?:hz|hertz|гц|sps|fps|(?:s|sa|samples?|scans?|pts|points|1) ?(?:/|per) ?s(?:ec(?:ond)?)?)",
        unit.strip(),
        re.I,
    )
    if match is None:
        return None
    return {"": 1, "m": 1e-3, "м": 1e-3}.get(match[1]) or {"k": 1e3, "к": 1e3, "g": 1e9}.get(match[1].lower(), 1e6)


def _is_time_word(word: str) -> bool:
    return word in _TIME or word.endswith(("time", "zeit", "tijd")) or word.startswith(("time", "zeit", "tijd", "tids"))


@dataclasses.dataclass(frozen=True)
class Heading:
    """What a column's name and unit say about its being the time.

    Attributes:
        words: The name's words, less those for a unit.
        seconds: The length of its unit of time, if it has one.
        foreign_unit: A stated unit that is not known to be one of time.
        unit_is_stated: Whether the unit is in brackets or a units row, and not just the name's last word.
    """

    words: tuple[str, ...]
    seconds: float | None
    foreign_unit: str
    unit_is_stated: bool

    @property
    def qualifiers(self) -> frozenset[str]:
        """The words that say whose time it is: `fast` in `t_fast`."""
        return frozenset(word for word in self.words if not _is_time_word(word)) - _FILLERS - _LETTERS

    @property
    def is_surely_time(self) -> bool:
        """Whether the name can mean nothing else."""
        return bool(_SUREST.intersection(self.words)) and _TIME.issuperset(self.words)

    @property
    def mentions_time(self) -> bool:
        """Whether the name has a word for time, or is just a unit of time, such as `millis`."""
        return any(map(_is_time_word, self.words)) or (self.seconds is not None and not self.qualifiers)

    @property
    def is_letter(self) -> bool:
        """Whether the name is like `t`, `T1` or `t_fast`, which could as well be a temperature."""
        return bool(_LETTERS.intersection(self.words))

    @property
    def is_other_quantity(self) -> bool:
        """Whether the name or the unit is that of something else."""
        return bool(self.foreign_unit or _QUANTITIES.intersection(self.words))


def read_heading(column: Column) -> Heading:
    """Take a column's name apart."""
    stated, stem = column.stated_unit, column.stem.rsplit(".", 1)[-1] if column.scope else column.stem
    words = split_words(_CLOCK_FORMAT.sub("", stem))
    timed = any(_is_time_word(word) or word in _LETTERS for word in words)
    # Beside a word for time, a unit may stand anywhere; otherwise only last. `s`, `h` or `d` alone is a variable.
    places = range(len(words)) if timed else [len(words) - 1] if len("".join(words)) > 1 or not stem.isascii() else []
    units = [place for place in places if words and _look_up_unit(words[place]) and words[place] not in _TIME]
    suffix = _look_up_unit(words.pop(units[-1])) if units else None
    if units and suffix and units[-1] > 1 and re.fullmatch("10+", words[units[-1] - 1]):  # time_10ms
        suffix *= int(words.pop(units[-1] - 1))
    seconds = parse_unit(stated)
    neutral = find_clock_format(stated) or (_FILLERS | _TIME).issuperset(split_words(stated))
    foreign = "" if seconds or neutral else stated
    return Heading(tuple(words), None if foreign else seconds or suffix, foreign, seconds is not None)


@dataclasses.dataclass(frozen=True)
class Meaning:
    """What the name of a setting says.

    Attributes:
        kind: `period` or `rate`; `either`, if only its unit can tell; `maybe`, if it is worth a warning at most.
        qualifiers: The words that say whose it is: `fast` in `Ts_fast`.
        unit: A unit that is part of the name.
    """

    kind: str
    qualifiers: frozenset[str] = frozenset()
    unit: str = ""


def read_setting_name(name: str) -> Meaning | None:
    """The meaning of a name such as `Ts`, `Sample rate (kHz)` or `Abtastzeit`; `None` if it is about something else."""
    column = Column(name.strip(" :="), ())
    stem, unit = column.stem, column.stated_unit
    last = re.fullmatch(r"(.{2,}?)(?:[ _/]+|(?<=[a-z])(?=[A-Z]))([^\W\d_]+)", stem)
    if (
        last
        and not unit
        and (parse_unit(last[2]) or parse_rate_unit(last[2]))
        and not last[1].lower().endswith(("per", "samples"))
    ):
        stem, unit = last.groups()
    text = " ".join(split_words(stem)).removesuffix(" in")
    for kind, pattern in (("period", _PERIOD), ("rate", _RATE), ("either", _EITHER)):
        if stem != "dT" and (match := re.search(rf"\b(?:{pattern})\b", text)):  # dT is a difference of temperatures.
            qualifiers = frozenset(f"{text[: match.start()]} {text[match.end() :]}".split()) - _FILLERS
            return Meaning("maybe" if qualifiers & _OTHER_CLOCKS else kind, qualifiers, unit)
    return Meaning("maybe", unit=unit) if _MAYBE.search(text) else None


def is_known_word(word: str) -> bool:
    """Whether a word is one of those above, which is evidence that it was decoded rightly."""
    return any(len(each) > 1 and (each in _TIME or each in _UNITS or each in _QUANTITIES) for each in split_words(word))
