"""Guess the code page of text that is not Unicode, from whether its words could be words of that script."""

import re
from collections.abc import Callable, Iterable

_DOUBLE_BYTE = ("gb18030", "cp949", "cp950", "cp932")
_LATIN = ["cp1250", "cp1252", "cp1254"]
# A reading is plausible if this share of its words are.
_MOST_WORDS = 0.85
# Any few Korean syllables are common Chinese characters too. Chinese has others among this many.
_ENOUGH_SYLLABLES = 12
_SAMPLE_BYTES = 1_000_000  # enough words to judge by
_LONGEST_ABBREVIATION = 4  # letters, up to which a word may lack a vowel or an accent


def _well_cased(word: str) -> bool:
    return word.islower() or word.isupper() or word.istitle()


def _is_cyrillic(word: str) -> bool:
    lower = word.lower()
    spelt = re.fullmatch("[а-яёєіїґўђјљњћџ]+", lower) and not re.search("^[ьъ]|[аеиоуыэюя][ьъы]|йй", lower)
    return bool(
        spelt and _well_cased(word) and (len(word) <= _LONGEST_ABBREVIATION or re.search("[аеёиоуыэюяєіїъ]", lower))
    )


def _is_greek(word: str) -> bool:
    accents = len(re.findall("[άέήίόύώΐΰ]", word.lower()))
    stressed = accents == 1 or (not accents and (word.isupper() or len(word) <= _LONGEST_ABBREVIATION))
    return bool(re.fullmatch("[ΐά-ώ]+", word.lower()) and _well_cased(word) and stressed and "ς" not in word[:-1])


def _common(encoding: str, *spans: tuple[int, int]) -> Callable[[str], bool]:
    """Return a test that a word's characters all lie in these spans of codes, where a standard has the common ones."""

    def test(word: str) -> bool:
        codes = [int.from_bytes(each.encode(encoding, "replace")) for each in word if not each.isascii()]
        return all(any(first <= code <= last and code % 256 >= first % 256 for first, last in spans) for code in codes)

    return test


_SCRIPTS: dict[str, Callable[[str], bool]] = {
    "cp1251": _is_cyrillic,
    "koi8-r": _is_cyrillic,
    "cp866": _is_cyrillic,
    "cp1253": _is_greek,
    "gb18030": _common("gb18030", (0xB0A1, 0xD7F9)),
    "cp949": _common("cp949", (0xB0A1, 0xC8FE)),
    "cp950": _common("cp950", (0xA440, 0xC67E)),
    "cp932": _common("cp932", (0x8140, 0x8396), (0x8840, 0x9872)),
}


def _words(content: bytes, encoding: str) -> list[str]:
    """Return the distinct words that are not plain ASCII, or none if the encoding does not fit."""
    try:
        # Only the start is judged, but a code page that cannot decode the whole file is no candidate.
        text = content.decode(encoding)[:_SAMPLE_BYTES]
    except UnicodeDecodeError:
        return []
    words = dict.fromkeys(re.findall(r"[A-Za-z\x80-\U0010ffff]+", text))
    # Signs of units and punctuation belong to no script.
    bare = (re.sub("[°µ²³№«»–—…\xa0　、。，（）℃]", "", word) for word in words)
    return [word for word in bare if not word.isascii()]


def _plausible(content: bytes, encodings: Iterable[str]) -> dict[str, list[str]]:
    """Return the words under each of the encodings in which most of them could be words of its script."""
    words = {encoding: _words(content, encoding) for encoding in encodings}
    return {name: own for name, own in words.items() if own and sum(map(_SCRIPTS[name], own)) >= _MOST_WORDS * len(own)}


def _latin(content: bytes) -> list[str]:
    import charset_normalizer

    letters = "".join(_words(content, "latin-1"))
    if sum(map(str.isascii, letters)) < len(letters) / 2:
        return []
    sample = b" ".join(dict.fromkeys(re.findall(rb"[@-~\x80-\xff]+", content[:_SAMPLE_BYTES])))
    ranked = [match.encoding for match in charset_normalizer.from_bytes(sample, cp_isolation=_LATIN)]
    return [encoding for encoding in ranked if _words(content, encoding)][:1]


def plausible_pages(content: bytes) -> list[str]:
    """Return the code pages in which the text could well be written. Only if there is one is it a guess.

    Examples
    --------
    >>> plausible_pages("Москва, Санкт-Петербург, Казань".encode("cp1251"))
    ['cp1251']
    """
    # A lone accent or unit sign says nothing, and Western Europe's code page is the commonest.
    if not re.search(rb"[\x80-\xff]{3}", content) and not re.search(rb"[\x81\x8d\x8f\x90\x9d]", content):
        western = all(word.isalpha() and _well_cased(word) for word in _words(content, "cp1252"))
        return ["cp1252"] if western else ["cp1252", *_plausible(content, _DOUBLE_BYTE)]
    found = _plausible(content, _SCRIPTS)
    if "cp949" in found and len(set("".join(found["cp949"]))) >= _ENOUGH_SYLLABLES:
        return [encoding for encoding in found if encoding not in ("gb18030", "cp950")]
    return list(found) or _latin(content)
