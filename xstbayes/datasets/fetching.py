"""Find a published file: in the folder that XSTBAYES_DATA names, or else in pooch's cache."""

import os
from pathlib import Path

_SPTIMER = "cran/spTimer/accc4053f8b2c1ce1309f16026b21ba1b914ee86/data"
_SPBAYES = "cran/spBayes/b518901acba55dabb4e575cc96e53c0f382f9070/data"
_SPATIOTEMPORAL = "cran/SpatioTemporal/3149f4a6ba0359d5b9c1a8fd599ce1bcdb855b1b/data"
_SPTDYN = "cran/spTDyn/32ae4a1c71867b79e91a223bb162c63220659b2e/data"
_VIZPM25 = "pitt-ptrc/vizpm25/f1ea133da84ddfdc94fb254951c87dff02452809/data-raw"
_NATURAL_EARTH = "nvkelso/natural-earth-vector/3313d1bdc7b4bf8f2102d1d932eb1cb739607a37/geojson"
_PIEMONTE = "hrue/r-inla/3973ce5e00819e0f5ea1c09fb7c99c4b49b7b817/r-inla.org/case-studies/Cameletti2012"
_PRISTI = "LMZZML/PriSTI/8ba37cc1a84cf706e767ae071101b3f02c921c9a/data/pm25/SampleData"
_STRBOOK = "andrewzm/STRbook/25d6ac6ffe7612a68b3c13ffa2106a3fccf804f6/data"
_GSTAT = "cran/gstat/e65dbf2a8927dc5658c64bb26078579d9712eda3/data"

# Each file's folder on GitHub, as repository/commit/path, and its SHA-256.
FILES: dict[str, tuple[str, str | None]] = {
    "NYdata.txt.gz": (_SPTIMER, "a24e18ded9dce853e119521df60c92bb125d9c6cec1c515b83617b088b0185e7"),
    "NYgrid.txt.gz": (_SPTIMER, "c04bb94a2ee2ee5393b982f4fa2a4094c16b9568c3c5d1e368f2c86a376fe2bd"),
    "NETemp.dat.tab.gz": (_SPBAYES, "8ba2f0833e8eb3d9f15efeaa01f09a2252b81c4ffbe608826fa8ea956a1f1dbf"),
    "mesa.data.raw.RData": (_SPATIOTEMPORAL, "e0525f8d5e76e8dd5910d2a33c107ce5eed884725eb0ce331247de95d533a2c8"),
    "AUSdata.txt.gz": (_SPTDYN, "28a6478a691a22d400b3172c83bcd67afe6d24405dbf76737736cd4fcb3fee8d"),
    "dataPM25.csv": (_VIZPM25, "e18dec07613a8be4c5573e60a8c7a69252f47614232969d64f65a39344be25ba"),
    "Piemonte_data_byday.csv": (_PIEMONTE, "6477fa5bef438581f787c283836c60368d868f0a339a86ce70314f7334faa3a0"),
    "Piemonte_data_byday_validation.csv": (
        _PIEMONTE,
        "a69a2d9db3694a7c12e40dd2847ebeb53052f9595171d5b4fb7c2a4a73b807a8",
    ),
    "pm25_ground.txt": (_PRISTI, "8f77b738ae4c50621705a308e606e6229564ad7ad20358986bd6031355f0ab5f"),
    "pm25_missing.txt": (_PRISTI, "3f991eab5bbc5e644e61360e6b71ce45179c86cf650b3bb9a53771d8f9953fe3"),
    "pm25_latlng.txt": (_PRISTI, "a7423dafe4ecdec5ba04b4b6b047a53df1b9c04aed0a2957f1c698761715d7c1"),
    "NOAA_df_1990.rda": (_STRBOOK, "0c2860e02eb784692a08103f21b911a07d2240193bc85aa9e5fb5e77820707ef"),
    "MOcarolinawren_long.rda": (_STRBOOK, "0ae39f04ba2f1fdd4e678eff4b5bea523be2925657ee2a20dc329d34876571ae"),
    "jura.rda": (_GSTAT, "784c5717dc7de999548965da28cb9a79466dff54df80c2bd4f3b1b2e67be8dfa"),
    "ne_50m_admin_0_countries.geojson": (_NATURAL_EARTH, None),  # the commit alone pins this one
}


def local(name: str) -> Path | None:
    """Return the file's path in the folder that XSTBAYES_DATA names, or None if it names none."""
    folder = os.environ.get("XSTBAYES_DATA")
    if not folder:
        return None
    path = Path(folder).expanduser() / name
    if not path.is_file():
        raise FileNotFoundError(
            f"XSTBAYES_DATA names {folder!r}, which holds no {name}. Put the file there, or unset "
            "XSTBAYES_DATA to download it."
        )
    return path


def fetch(name: str) -> Path:
    """Return the path of a published file, downloading it once if there is no local folder."""
    if path := local(name):
        return path
    import pooch

    folder, checksum = FILES[name]
    url = f"https://raw.githubusercontent.com/{folder}/{name}"
    try:
        return Path(pooch.retrieve(url, checksum, fname=name, path=pooch.os_cache("xstbayes")))
    except OSError as error:
        raise OSError(
            f"Could not download {url} ({error}). Without a connection, put the file in a folder and set "
            "XSTBAYES_DATA to it."
        ) from error
