"""Names in other scripts. Only fonts that ship with Matplotlib are counted on."""

import io
import warnings

from pp_mer.report.style import canvas


def saved_with(name):
    figure, axes = canvas("Fleet")
    axes.barh([name], [1.0], label=name)
    figure.legend()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(2):
            figure.savefig(io.BytesIO(), format="png")
    return [str(each.message) for each in caught if "Glyph" in str(each.message)]


def test_a_letter_that_the_usual_font_lacks_comes_from_another(caplog):
    assert not saved_with("Генератор の") and not caplog.text  # STIX has this one kana


def test_a_name_that_no_font_can_show_is_reported_once(caplog, monkeypatch):
    monkeypatch.setattr("pp_mer.report.fonts._family_with", lambda letter: None)
    saved_with("发电车")
    assert caplog.text.count("No installed font has the letters of 发电车") == 1
