"""Starting the app on a folder, and using it: by requests, or in a browser as a person would."""

import http.client
import json
import os
import shutil
import threading
import time
import tomllib
from contextlib import contextmanager
from urllib.parse import urlsplit

from ionchan.app.server import Server

PATIENCE = 240
FLAGS = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
FLAGS += "--disable-component-update --disable-sync"


@contextmanager
def serving(path):
    """A server of our own, on a free port of the loopback address. Yields its address."""
    server = Server(path)
    thread = threading.Thread(target=server.run, daemon=True)
    thread.start()
    try:
        yield server.address
    finally:
        server.stop()
        thread.join(PATIENCE)


def until(condition, what="the condition"):
    deadline = time.monotonic() + PATIENCE
    while not (found := condition()):
        assert time.monotonic() < deadline, f"waited in vain for {what}"
        time.sleep(0.04)
    return found


class Client:
    """The requests that the page makes."""

    def __init__(self, address, spec="spec.toml"):
        parts = urlsplit(address)
        self.port, self.token, self.spec = parts.port, parts.query.removeprefix("token="), spec

    def request(self, path, body=None, **headers):
        connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=PATIENCE)
        connection.request("GET" if body is None else "POST", path, body, headers)
        answer = connection.getresponse()
        answer.body = answer.read()
        connection.close()
        return answer

    def attempt(self, call, /, **arguments):
        answer = self.request(f"/{self.token}/call/{call}", json.dumps(arguments))
        return answer.status, json.loads(answer.body)

    def ask(self, call, /, **arguments):
        status, answer = self.attempt(call, spec=self.spec, **arguments)
        assert status == 200, answer
        return answer

    def change(self, call, /, **arguments):
        """Make a change to the latest spec, and wait for any task that it starts."""
        answer = self.ask(call, revision=self.ask("pulse")["revision"], **arguments)
        return self.finish(answer) if answer and "task" in answer else answer

    def edit(self, *changes):
        self.change("edit", label="edit", changes=changes)

    def finish(self, started):
        def ended():
            tasks = self.ask("pulse")["tasks"]
            return [t for t in tasks if t["id"] == started["task"] and not t["running"]]

        (task,) = until(ended)
        assert "error" not in task, task
        return task.get("result")


def chromium(downloads=None):
    """A browser, or None if there is none."""
    from selenium import webdriver

    program, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not program or not driver:
        return None
    options = webdriver.ChromeOptions()
    options.binary_location = program
    for flag in FLAGS.split() + ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0):
        options.add_argument(flag)
    if downloads:
        options.add_experimental_option("prefs", {"download.default_directory": str(downloads)})
    return webdriver.Chrome(options, webdriver.ChromeService(driver))


class Person:
    """Someone at the page, who waits for it to settle after each thing that they do."""

    def __init__(self, browser, address, spec, size=(1366, 768)):
        self.browser, self.spec_path = browser, spec
        self.resize(*size)
        self.open(address)

    def open(self, address):
        self.browser.get("about:blank")
        self.browser.get(address)
        self.wait_for("#top")
        self.settle()

    def resize(self, width, height):
        metrics = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
        self.browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)

    def spec(self):
        return tomllib.loads(self.spec_path.read_text("utf-8"))

    def all(self, selector):
        return self.browser.find_elements("css selector", selector)

    def wait_for(self, selector):
        return until(lambda: self.all(selector), selector)[0]

    def text(self, selector="#page"):
        script = "return [...document.querySelectorAll(arguments[0])].map(e => e.textContent)"
        return "\n".join(self.browser.execute_script(script, selector))

    def settle(self):
        until(lambda: self.browser.execute_script("return document.body.ariaBusy") == "false")

    def click(self, selector, settle=True):
        self.wait_for(selector).click()
        if settle:
            self.settle()

    def go(self, view):
        self.click(f"#view-{view}")

    def type(self, selector, text):
        from selenium.webdriver import Keys

        self.wait_for(selector).send_keys(Keys.CONTROL, "a", Keys.NULL, text or Keys.DELETE, "\n")
        self.settle()

    def choose(self, selector, value):
        self.click(f"{selector} option[value='{value}']")

    def press(self, *keys):
        self.wait_for("body").send_keys(*keys)
        self.settle()

    def drag(self, selector, start, end=None):
        """From one place in an element to another, each as shares of its width and height."""
        from selenium.webdriver import ActionChains

        element = self.wait_for(selector)
        size, actions = element.size, ActionChains(self.browser, duration=0)

        def move(x, y):
            offsets = round((x - 0.5) * size["width"]), round((y - 0.5) * size["height"])
            return actions.move_to_element_with_offset(element, *offsets)

        move(*start).click_and_hold()
        move(*end or start).release().perform()
        self.settle()

    def drag_onto(self, source, target):
        from selenium.webdriver import ActionChains

        actions = ActionChains(self.browser, duration=0)
        actions.drag_and_drop(self.wait_for(source), self.wait_for(target)).perform()
        self.settle()

    def dismiss(self):
        self.browser.execute_script(
            "for (const close of document.querySelectorAll('#messages .close')) close.click()"
        )

    def errors(self):
        """Faults of the script. A request that the server refused is not one."""
        log = self.browser.get_log("browser")
        return [e["message"] for e in log if e["level"] == "SEVERE" and e["source"] != "network"]
