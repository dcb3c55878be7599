import re
from types import SimpleNamespace

import hdfe_pml as hp


def test_a_fit_shows_its_summary_with_its_own_spacing(panel):
    fit = hp.ppml("y ~ x1 + I(x2 < 0) | a", panel)
    html, shown = fit._repr_html_(), []
    assert f">{fit.coef()['x1']:.7f}</td>" in html
    assert "I(x2 &lt; 0)" in html
    assert all("padding" in cell for cell in re.findall(r"<t[dh] [^>]*>", html))
    fit._repr_pretty_(SimpleNamespace(text=shown.append), False)
    assert shown == [str(fit.summary())]
