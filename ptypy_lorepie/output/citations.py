"""What there is to cite, in the keywords of Ptypy's bibliography."""

from typing import Any

from .. import __version__

LOREPIE = {
    "comment": "The LoRePIE reconstruction algorithm",
    "title": "LoRePIE: l0 Regularised Extended Ptychographical Iterative Engine "
    "for Low-dose and Fast Electron Ptychography",
    "author": "Moshtaghpour A., Velazco-Torrejon A., Robinson A. W., Browning N. D. "
    "and Kirkland A. I.",
    "journal": "arXiv",
    "volume": "2411.14915",
    "year": 2024,
    "doi": "10.48550/arXiv.2411.14915",
}
ADAPTIVE = {
    "comment": "The adaptive method, which builds on LoRePIE but is not that paper's algorithm",
    "title": "AdaptiveLoRePIE",
    "author": "ptypy-lorepie",
    "journal": "version",
    "volume": __version__,
    "year": "software",
}
EPIE = {
    "title": "An improved ptychographical phase retrieval algorithm for diffractive imaging",
    "author": "Maiden A. and Rodenburg J.",
    "journal": "Ultramicroscopy",
    "volume": 109,
    "year": 2009,
    "page": 1256,
    "doi": "10.1016/j.ultramic.2009.05.012",
}
PTYPY = {
    "title": "A computational framework for ptychographic reconstructions",
    "author": "Enders B. and Thibault P.",
    "journal": "Proc. Royal Soc. A",
    "volume": 472,
    "year": 2016,
    "page": 20160640,
    "doi": "10.1098/rspa.2016.0640",
}


def reference(article: dict[str, Any]) -> str:
    page = f", {article['page']}" if "page" in article else ""
    return '{author}, "{title}", {journal} {volume}{0} ({year}), doi:{doi}'.format(page, **article)
