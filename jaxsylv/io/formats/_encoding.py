"""Bytes to text, where the file may not say what its encoding is.

Detectors made for prose need more than the three or four words of a header: charset-normalizer takes Chinese for Korean
there, and Greek for Russian. So each code page is scored by how likely the words are that it gives, in the languages
that it is used for. Scores are rough log-probabilities. A wrong guess can change names, but never numbers.
"""

import codecs
import dataclasses
import functools
import math
import re
from collections.abc import Callable, Sequence

from jaxsylv.core import InputError

from .._table import plain
from .._words import is_known_word

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SYMBOLS = "°µ²³±·×–—‘’“”„«»€‰§ºª…\u00a0−℃ΩΔμ（）［］【】：，、・／％\u3000"
_SYMBOL, _ODD, _IMPOSSIBLE = -3.0, -5.0, -14.0
_KNOWN_WORD, _ASKED_FOR = 6.0, 50.0
_CLOSE = 0.5


def _score_latin(word: str, letters: str) -> float:
    """Accented letters are all from one language's few, and stand among plain ones."""
    accented = [each for each in word.lower() if not each.isascii()]
    score = sum(-1 - math.log(len(letters)) / 2 if each in letters else _IMPOSSIBLE for each in accented)
    return score + (_ODD * len(word) if len(accented) == len(word) > 1 else 0) + _score_case(word)


def _score_alphabet(word: str, letters: str) -> float:
    """Letters, listed from the commonest, fall off in frequency at a steady rate, and do not mix with Latin ones."""
    foreign = [each for each in word.lower() if not each.isascii()]
    score = sum(-2.2 - 0.1 * letters.index(each) if each in letters else _IMPOSSIBLE for each in foreign)
    return score + (_ODD if len(foreign) < len(word) else 0) + _score_case(word)


def _score_greek(word: str) -> float:
    """A long word in small letters has one accent, and sigma has its own form at the end."""
    accents = sum(each in "άέήίόύώΐΰ" for each in word.lower())
    misspelt = accents > 1 or (accents == 0 and len(word) > 3 and not word.isupper())
    misplaced = "ς" in word[:-1] or (len(word) > 1 and word.endswith("σ"))
    return _score_alphabet(word, "αοτιενρσηκπςμυλάίόέήγδωχύθφώβξζψϊϋΐΰ") + _ODD * (misspelt + misplaced)


def _score_case(word: str) -> float:
    """A capital seldom follows a small letter."""
    pairs = zip(word, word[1:], strict=False)
    return sum(_ODD for left, right in pairs if left.islower() and right.isupper() and not (left + right).isascii())


def _score_characters(word: str, page: str, common: Sequence[tuple[int, int, float]]) -> float:
    """The national standards put the characters in everyday use in blocks of their own."""
    codes = [int.from_bytes(each.encode(page, "replace")) for each in word if not each.isascii()]
    return sum(next((score for low, high, score in common if low <= code <= high), _IMPOSSIBLE) for code in codes)


def _latin(alphabets: str) -> list[Callable[[str], float]]:
    return [functools.partial(_score_latin, letters=letters) for letters in alphabets.split()]


def _characters(page: str, *common: tuple[int, int, float]) -> list[Callable[[str], float]]:
    return [functools.partial(_score_characters, page=page, common=common)]


# Each code page with a score for how common it is, and a way to score words for each of its languages.
_PAGES: dict[str, tuple[float, list[Callable[[str], float]]]] = {
    "cp1252": (0, _latin("äöüßé éèàêçôîûùâëïœ áéíóúñü ãõçáéíóúâêôà àèéìòù åäöé æøåé áéíóúýðþæö")),
    "cp1250": (-1.5, _latin("áéíýěčřšžůúťďňó ąćęłńóśźż áéíóöőúüű áäčďéíľĺňóôŕšťúýž čćđšž ăâîşţ")),
    "cp1254": (-2.5, _latin("çğıöşüâ\u0307")),
    "cp1257": (-4, _latin("ąčęėįšųūž āčēģīķļņšūž äöõüšž")),
    "cp1251": (-1, [functools.partial(_score_alphabet, letters="оеаинтсрвлкмдпуяіыьгзбчйхжшюцщэфєїјъёґљњћђџ")]),
    "cp1253": (-1.5, [_score_greek]),
    "gb18030": (-1, _characters("gb18030", (0xB0A1, 0xD7F9, -6.5))),
    "cp950": (-2, _characters("cp950", (0xA440, 0xC67E, -6.9))),
    "cp932": (-1, _characters("cp932", (0x815B, 0x8396, -4.5), (0x889F, 0x9872, -6.3), (0xA6, 0xDF, -5.5))),
    "cp949": (-2, _characters("cp949", (0xB0A1, 0xC8FE, -5.9))),
}


@dataclasses.dataclass(frozen=True)
class Decoded:
    """Text, its encoding, and a warning if another one is about as likely."""

    text: str
    encoding: str
    warnings: tuple[str, ...] = ()


def decode(source: str, content: bytes, encoding: str | None, names: Sequence[str] = ()) -> Decoded:
    """The text of a file. Column `names` that the user asked for are evidence for the code page that shows them."""
    encoding = encoding or _read_marks(content)
    warnings: tuple[str, ...] = ()
    try:
        text = content.decode(encoding or "utf-8")
    except (UnicodeError, LookupError) as error:
        if encoding is not None:
            raise InputError(
                f"{source} cannot be read as {encoding} ({error}). Pass its encoding as encoding=."
            ) from None
        encoding, warnings = _guess_code_page(source, content, names)
        text = content.decode(encoding, errors="replace")
    text = text.rstrip("\0\x1a").lstrip("\ufeff")
    if "\0" in text:
        raise InputError(
            f"{source} is not a text table, nor an .xlsx, .mat, .npz, .npy, .tdms or Parquet file. Save the log as "
            "one of those."
        )
    return Decoded(text, encoding or "utf-8", warnings)


def _read_marks(content: bytes) -> str | None:
    """The encoding that a byte-order mark shows, or the zeros of UTF-16."""
    marked = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    head = content[:4096]
    zeros = head[1::2].count(0), head[::2].count(0)
    if marked is None and max(zeros) > len(head) / 4 > min(zeros):
        return "utf-16-be" if zeros[1] > zeros[0] else "utf-16-le"
    return marked


def _guess_code_page(source: str, content: bytes, names: Sequence[str]) -> tuple[str, tuple[str, ...]]:
    worded = [line for line in content[:200_000].splitlines() if not line.isascii()]
    sample = b"\n".join(line[:2000] for line in worded[:40])
    texts = {page: sample.decode(page, errors="replace") for page in _PAGES}
    scores = {page: _score_page(page, text, names) for page, text in texts.items()}
    best, *others = sorted(scores, key=lambda page: -scores[page])
    rival = next((page for page in others if texts[page] != texts[best]), None)
    if rival is None or scores[best] - scores[rival] > _CLOSE:
        return best, ()
    taken, other = (plain(texts[page], 40) for page in (best, rival))
    return best, (
        f"{source}: its text is taken as {best} ({taken!r}), but may be {rival} ({other!r}). If so, pass encoding=.",
    )


def _score_page(page: str, text: str, names: Sequence[str]) -> float:
    prior, languages = _PAGES[page]
    lettered = (
        re.sub(f"[{_SYMBOLS}]", " ", text) if page != "cp1253" else re.sub(r"[°²³±·]|[μΩΔ](?![^\x00-\x7f])", " ", text)
    )
    symbols = {each for each in text if not each.isascii()} - set(lettered)
    # Whatever is outside ASCII and no usual symbol counts as a letter, so that control codes and rare signs score ill.
    words = {word for word in re.findall(r"[a-zA-Z\x80-\U0010ffff]+", lettered) if not word.isascii()}
    asked = {name.casefold() for name in names if not name.isascii()}
    return (
        prior
        + _SYMBOL * len(symbols)
        + _IMPOSSIBLE * ("\ufffd" in text)
        + max(sum(map(score, words)) for score in languages)
        + _KNOWN_WORD * sum(map(is_known_word, words))
        + _ASKED_FOR * sum(name in text.casefold() for name in asked)
    )
