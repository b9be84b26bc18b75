//! Headless Chromium, driven through the pipes of its debugging protocol.

use std::{
    io::{BufRead, BufReader, Write},
    process::{Child, ChildStdout, Command, Stdio},
};

use serde_json::{Value, json};

use crate::folder::Folder;

pub(crate) struct Browser<'a> {
    folder: &'a Folder,
    chromium: Child,
    replies: BufReader<ChildStdout>,
    session: Value,
    calls: u64,
    events: Vec<Value>,
}

impl<'a> Browser<'a> {
    pub(crate) fn start(folder: &'a Folder) -> Option<Self> {
        const FLAGS: &str = "--headless --remote-debugging-pipe --user-data-dir=profile --disable-gpu --no-first-run \
            --disable-background-networking --disable-component-update --disable-sync --disable-dev-shm-usage \
            '--host-resolver-rules=MAP * ~NOTFOUND'";
        folder.has("command -v chromium").then_some(())?;
        // Its sandbox refuses to run as root.
        let sandbox = if rustix::process::geteuid().is_root() { "--no-sandbox" } else { "" };
        let script =
            format!("exec chromium {FLAGS} {sandbox} 3<&0 4>&1 </dev/null >chromium.log 2>&1");
        let mut shell = Command::new("sh");
        shell.args(["-c", &script]).current_dir(&folder.0).env("HOME", folder.0.path());
        let mut chromium = shell.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let replies = BufReader::new(chromium.stdout.take().unwrap());
        let mut browser =
            Self { folder, chromium, replies, session: Value::Null, calls: 0, events: Vec::new() };

        let target =
            browser.call("Target.createTarget", &json!({"url": "about:blank"}))["targetId"].take();
        let attached =
            browser.call("Target.attachToTarget", &json!({"targetId": target, "flatten": true}));
        browser.session = attached["sessionId"].clone();
        for domain in ["Page", "Runtime", "Log", "Network"] {
            browser.call(&format!("{domain}.enable"), &json!({}));
        }
        browser.resize(1280);
        Some(browser)
    }

    pub(crate) fn call(&mut self, method: &str, parameters: &Value) -> Value {
        self.calls += 1;
        let mut call = json!({"id": self.calls, "method": method, "params": parameters});
        if !self.session.is_null() {
            call["sessionId"] = self.session.clone();
        }
        write!(self.chromium.stdin.as_ref().unwrap(), "{call}\0").unwrap();
        loop {
            let mut message = self.receive();
            if message["id"] == self.calls {
                assert!(message["error"].is_null(), "{method}: {message}");
                return message["result"].take();
            }
            self.events.push(message);
        }
    }

    fn receive(&mut self) -> Value {
        let mut message = Vec::new();
        self.replies.read_until(0, &mut message).unwrap();
        assert!(message.pop().is_some(), "Chromium ended: {}", self.folder.run("cat chromium.log"));
        serde_json::from_slice(&message).unwrap()
    }

    pub(crate) fn resize(&mut self, width: u32) {
        let screen =
            json!({"width": width, "height": 900, "deviceScaleFactor": 1, "mobile": width < 600});
        self.call("Emulation.setDeviceMetricsOverride", &screen);
    }

    pub(crate) fn open(&mut self, file: &str) {
        self.assert_quiet();
        self.call(
            "Page.navigate",
            &json!({"url": format!("file://{}/{file}", self.folder.0.path().display())}),
        );
        while !self.events.iter().any(|event| event["method"] == "Page.loadEventFired") {
            let event = self.receive();
            self.events.push(event);
        }
    }

    /// After the page has had time to redraw.
    #[track_caller]
    pub(crate) fn eval(&mut self, expression: &str) -> Value {
        let expression = format!(
            "(async () => {{ for (const _ of 'abc') await new Promise(requestAnimationFrame); return {expression}; }})()"
        );
        let parameters =
            json!({"expression": expression, "awaitPromise": true, "returnByValue": true});
        let mut outcome = self.call("Runtime.evaluate", &parameters);
        assert!(outcome["exceptionDetails"].is_null(), "{expression}: {outcome}");
        outcome["result"]["value"].take()
    }

    #[track_caller]
    pub(crate) fn text(&mut self, selector: &str) -> String {
        self.eval(&format!("document.querySelector('{selector}').textContent"))
            .as_str()
            .unwrap()
            .to_owned()
    }

    /// Picks the first choice that starts with `choice`.
    #[track_caller]
    pub(crate) fn choose(&mut self, menu: &str, choice: &str) {
        self.eval(&format!(
            "[document.getElementById('{menu}')].map(menu => {{
                [...menu.options].find(option => option.text.startsWith({})).selected = true;
                menu.dispatchEvent(new Event('change'));
            }})",
            json!(choice)
        ));
    }

    /// Moves the mouse to a value of a panel's first plot, and returns what appears.
    #[track_caller]
    pub(crate) fn hover(&mut self, panel: &str, value: [f64; 2]) -> String {
        let at = self.eval(&format!(
            "[document.querySelector('#{panel} .plot')].map(plot => {{
                plot.scrollIntoView({{block: 'center'}});
                const [x, y] = echarts.getInstanceByDom(plot).convertToPixel({{seriesIndex: 0}}, {value:?});
                return [x + plot.getBoundingClientRect().x, y + plot.getBoundingClientRect().y];
            }})[0]"
        ));
        self.call(
            "Input.dispatchMouseEvent",
            &json!({"type": "mouseMoved", "x": at[0], "y": at[1]}),
        );
        self.text(&format!("#{panel} .hover"))
    }

    /// Since the last call, the page has logged nothing, thrown nothing, asked nothing and fetched nothing.
    #[track_caller]
    pub(crate) fn assert_quiet(&mut self) {
        self.eval("0");
        let mut fetched = 0;
        for event in self.events.drain(..) {
            let (method, url) =
                (event["method"].as_str().unwrap_or(""), &event["params"]["request"]["url"]);
            let noise = [
                "Log.entryAdded",
                "Runtime.consoleAPICalled",
                "Runtime.exceptionThrown",
                "Page.javascriptDialogOpening",
            ];
            assert!(!noise.contains(&method), "{event}");
            if method == "Network.requestWillBeSent" && url != "data:," {
                fetched += 1;
                assert!(fetched == 1 && url.as_str().unwrap().starts_with("file://"), "{url}");
            }
        }
    }
}

impl Drop for Browser<'_> {
    /// It ends when its pipe closes.
    fn drop(&mut self) {
        drop(self.chromium.stdin.take());
        let _ = self.chromium.wait();
    }
}
