"""The page in a real Chromium, as a user handles it. For tests, and for the README's picture."""

import json
import shutil
from contextlib import contextmanager

from playwright.sync_api import expect, sync_playwright

NO_BROWSER = "no Chromium on PATH, so the page is not tested: install Debian's chromium package"
PATIENCE_MS = 60_000
_OFFLINE = ["--disable-quic", "--disable-background-networking", "--disable-component-update", "--disable-sync"]

expect.set_options(timeout=PATIENCE_MS)


def find_chromium():
    return next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)


@contextmanager
def chromium():
    with sync_playwright() as playwright:
        flags = ["--disable-gpu", "--no-first-run", *_OFFLINE]
        browser = playwright.chromium.launch(executable_path=find_chromium(), args=flags)
        yield browser
        browser.close()


def number(text):
    return float(text.replace("\N{MINUS SIGN}", "-").replace(",", "").removeprefix("± "))


class Desk:
    """One browser tab. `faults` gathers script errors, policy violations and requests to other hosts."""

    def __init__(self, browser, url, view="", **options):
        self.context = browser.new_context(**{"viewport": {"width": 1440, "height": 860}} | options)
        self.context.set_default_timeout(PATIENCE_MS)
        self.page, self.faults = self.context.new_page(), []
        self.page.on("pageerror", lambda error: self.faults.append(error.stack))
        self.page.on("console", lambda line: "Security Policy" in line.text and self.faults.append(line.text))
        self.page.on("request", lambda sent: sent.url.startswith(url) or self.faults.append(sent.url))
        self.page.goto(f"{url}/#{view}")

    def __getitem__(self, selector):
        return self.page.locator(selector).filter(visible=True)

    def tab(self, name):
        self.page.get_by_role("tab", name=name, exact=True).click()

    def button(self, name):
        return self.page.get_by_role("button", name=name, exact=True)

    def field(self, path):
        return self[f'[data-path="{path}"] :is(input, select, textarea)'].first

    def error(self, path):
        return self[f'[data-about="{path}"]']

    def fact(self, name):
        return self[f'[data-fact="{name}"] dd'].first

    def example(self, name):
        self[".example select"].select_option(name)

    def type_json(self, request):
        self.tab("JSON")
        self["textarea.code"].fill(request if isinstance(request, str) else json.dumps(request))

    def request(self):
        self.tab("JSON")
        return json.loads(self["textarea.code"].input_value())

    def settle(self, card="quote"):
        expect(self[f"#{card}"]).to_have_attribute("aria-busy", "false")

    def price(self):
        self.settle()
        return number(self["#price"].inner_text())

    def drop(self, name, content):
        transfer = self.page.evaluate_handle(
            """([name, bytes]) => {
                const transfer = new DataTransfer();
                transfer.items.add(new File([new Uint8Array(bytes)], name));
                return transfer;
            }""",
            [name, list(content)],
        )
        self["main"].dispatch_event("drop", {"dataTransfer": transfer})

    def call(self, module, function, *arguments):
        script = "async ([module, name, values]) => (await import(`/page/${module}`))[name](...values)"
        return self.page.evaluate(script, [module, function, arguments])

    def pixels(self, plot, colour):
        """How many of a plot's pixels are near one of the theme's colours."""
        expect(self[f"#{plot} canvas"]).to_be_visible()
        return self[f"#{plot}"].evaluate(
            """(box, wanted) => {
                const canvas = box.querySelector("canvas");
                const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
                let found = 0;
                for (let at = 0; at < data.length; at += 4) {
                    found += data[at + 3] > 100 && wanted.every((level, k) => Math.abs(data[at + k] - level) < 10);
                }
                return found;
            }""",
            self.call("theme.js", "colour", colour),
        )
