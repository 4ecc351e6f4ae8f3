"""The report in headless Chromium, opened as a file."""

import os
import shutil

import numpy as np
import pytest
from selenium import webdriver
from selenium.webdriver.common.by import By

from tests.stores import AWKWARD_NAMES, MARKUP, make_store, random_partial

FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-dev-shm-usage",
    "--host-resolver-rules=MAP * ~NOTFOUND",
    "--window-size=1280,1000",
]


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    driver = shutil.which("chromedriver")
    if not (chromium and driver):
        pytest.skip("needs chromium and chromedriver on PATH")
    options = webdriver.ChromeOptions()
    options.binary_location = chromium
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    as_root = ["--no-sandbox"] if os.geteuid() == 0 else []
    for flag in (*FLAGS, *as_root, f"--user-data-dir={tmp_path_factory.mktemp('profile')}"):
        options.add_argument(flag)
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as browser:
        yield browser


@pytest.fixture(scope="module")
def long_report(tmp_path_factory):
    """Scan k has 90 + 3k frames and a density that grows with k, and scan 30 repeats scan 29."""
    rng, folder = np.random.default_rng(0), tmp_path_factory.mktemp("long")
    scans = [
        {"partial": random_partial(rng, extra=0.1 + k / 200), "n_timepoints": 90 + 3 * k}
        for k in range(45)
    ]
    scans[30]["partial"] = scans[29]["partial"]
    return make_store(folder / "s", scans).report(folder / "report.html").as_uri()


def texts(browser, selector):
    script = "return [...document.querySelectorAll(arguments[0])].map(e => e.textContent.trim())"
    return browser.execute_script(script, selector)


def listed(browser):
    return texts(browser, "#scan-table td:first-child")


def click(browser, title):
    browser.find_element(By.XPATH, f"//button[.='{title}']").click()


def test_page_shows_the_run_offline_and_without_errors(browser, store, partials, tmp_path):
    page = store.report(tmp_path / "r.html", store.compare("group", "age", permutations=50))
    browser.get(page.as_uri())
    assert texts(browser, "#failures td") == [
        *("sub-06", "failed", "it is empty"),
        *("sub-07", "stale", "it broke"),
    ]
    assert sorted(listed(browser)) == list(partials)
    mean = np.triu(np.nanmean(list(partials.values()), axis=0), 1)
    assert "has no correlation" in texts(browser, "#group")[0]
    assert texts(browser, "#hubs td")[2] == f"{np.abs(mean + mean.T).sum(axis=0).max():.2f}"
    assert texts(browser, "#groups td")[:4] == ["a", "3", "3", "150 ± 0"]
    assert "a (3 people) minus b (3 people)" in texts(browser, "#comparison")[0]
    assert "50 permutations" in texts(browser, "#methods")[0]
    pictures = browser.find_elements(By.CSS_SELECTOR, "figure img")
    assert [picture.get_property("naturalWidth") > 500 for picture in pictures] == [True] * 7
    pictures[0].click()
    assert browser.find_element(By.ID, "zoom").is_displayed()
    assert browser.execute_script("return performance.getEntriesByType('resource')") == []
    assert browser.get_log("browser") == []


def test_table_sorts_by_number_and_turns_pages(browser, long_report):
    browser.get(long_report)
    click(browser, "Frames")
    assert listed(browser) == [f"sub-{k:02d}" for k in range(20)]
    click(browser, "Frames")
    click(browser, "Next")
    click(browser, "Next")
    assert listed(browser) == [f"sub-{k:02d}" for k in (4, 3, 2, 1, 0)]
    assert not browser.find_element(By.ID, "next").is_enabled()


def test_table_filters_by_text_and_by_flag(browser, long_report):
    browser.get(long_report)
    browser.find_element(By.ID, "flagged-only").click()
    assert sorted(listed(browser)) == ["sub-29", "sub-30"]
    browser.find_element(By.ID, "flagged-only").click()
    browser.find_element(By.ID, "filter").send_keys("SUB-4")
    assert listed(browser) == [f"sub-{k}" for k in range(40, 45)]


def test_warning_about_density_points_to_the_option(browser, long_report):
    browser.get(long_report)
    (warning,) = texts(browser, "#bias")
    assert "scan length" in warning
    assert "--density 0." in warning


def test_markup_in_names_and_errors_stays_text(browser, awkward_store, tmp_path):
    comparison = awkward_store.compare("@group", permutations=20)
    browser.get(awkward_store.report(tmp_path / "r.html", comparison).as_uri())
    assert texts(browser, "h1") == ["<i>cohort.zarr"]
    assert texts(browser, "#failures td")[2] == MARKUP
    assert MARKUP in listed(browser)
    assert MARKUP in texts(browser, "#comparison")[0]
    assert sorted(texts(browser, "#hubs td:first-child")) == sorted(AWKWARD_NAMES)
    assert texts(browser, "[onerror], i") == []
    assert browser.get_log("browser") == []
