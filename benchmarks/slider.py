"""Time notebook 4's slider in a real browser, from a key press to the new picture.

PYTHONPATH=tests/browser pytest -s -p conftest benchmarks/slider.py
"""

import time

import numpy as np

BUSY = "[...document.querySelectorAll('.widget-html')].some(e => e.innerText.includes('Working'))"


def test_seconds_to_the_first_picture_and_the_last(run):
    page, times = run("04_simulation"), []
    image, handle = page.locator("img.widget-image"), page.locator(".noUi-handle").nth(2)
    for _ in range(5):  # d2, from 1 to 10
        before, start = image.get_attribute("src"), time.perf_counter()
        handle.press("ArrowRight")
        page.wait_for_function(f"document.querySelector('img.widget-image').src != '{before}'")
        first = time.perf_counter()
        page.wait_for_function(f"!{BUSY}")
        times.append([first - start, time.perf_counter() - start])
    assert page.locator(".widget-readout").nth(2).inner_text() == "10"
    print("Median seconds:", np.median(times, axis=0).round(2))
