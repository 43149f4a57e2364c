"""The report opens and works in Firefox too."""

import socket

import pytest

from psnakes_dist.catalogue.filters import rows_where
from tests.needs import package, program

pytestmark = pytest.mark.outside
COLOURS = """const canvas = document.querySelector(arguments[0]);
    const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
    return new Set(new Uint32Array(data.buffer)).size;"""


@pytest.fixture
def firefox(tmp_path):
    package("marionette_driver")
    from marionette_driver.marionette import Marionette

    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    driver = Marionette(
        bin=program("firefox-esr"),
        port=port,
        headless=True,
        gecko_log=str(tmp_path / "gecko.log"),
        prefs={"network.dns.disabled": True},
    )
    try:
        driver.start_session()
        yield driver
    finally:
        driver.cleanup()


def test_rows_are_filtered_chosen_and_kept_over_a_reload(firefox, whole_sky):
    from marionette_driver import Wait

    (path, table), wait = whole_sky, Wait(firefox, 60)
    expected = table[rows_where(table, "snr>10")]

    def found(selector):
        return firefox.find_elements("css selector", selector)

    firefox.navigate(path.as_uri())
    wait.until(lambda _: not found("#loading"))
    found("#filter")[0].send_keys("snr>10")
    found("td.name")[2].click()
    firefox.refresh()
    wait.until(lambda _: not found("#loading"))
    assert found("#chosen")[0].text == found("[aria-selected] .name")[0].text == expected["name"][2]
    assert found("#shown")[0].text.endswith(f"of {len(expected)}") and len(found(".chart")) >= 6
    for canvas in ("#sky", "#stamps canvas"):
        wait.until(lambda _, own=canvas: firefox.execute_script(COLOURS, [own]) > 20)
