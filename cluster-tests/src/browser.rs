//! Headless Chromium, driven over WebDriver as a person would use it: by what can be seen and pressed.

use std::os::unix::process::CommandExt;
use std::process::Stdio;

use rustix::process::{Pid, Signal, kill_process_group};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::{PATIENCE, Process, Shell, until};

/// The sandbox cannot start as root, as in a container, and the pages are the test's own.
const FLAGS: &str = "--headless=new --no-sandbox --disable-gpu --disable-dev-shm-usage --mute-audio --autoplay-policy=no-user-gesture-required \
                     --no-proxy-server --disable-background-networking --window-size=1400,1000";

pub struct Browser {
    /// It leads a process group, which the browser's processes are in.
    driver: Process,
    /// The address of the WebDriver session.
    session: String,
    _profile: TempDir,
}

impl Browser {
    /// Its log is in the shell's folder.
    pub async fn start(shell: &Shell) -> Self {
        let log = std::fs::File::create(shell.path("chromedriver.log")).unwrap();
        let profile = tempfile::Builder::new().prefix("matinee-browser-").tempdir().unwrap();
        let mut command = shell.command(&["chromedriver", "--port=0"]);
        command.env("TMPDIR", profile.path()).stdout(log).stderr(Stdio::null()).process_group(0);
        let driver = Process(command.spawn().expect("scripts/test installs chromedriver"));

        let announced = async || {
            let log = shell.log("chromedriver");
            Some(log.split_once("successfully on port ")?.1.split_once('.')?.0.to_owned())
        };
        let port = until("chromedriver listens", announced).await;
        let mut browser =
            Self { driver, session: format!("http://127.0.0.1:{port}/session"), _profile: profile };

        let wanted = json!({
            "goog:chromeOptions": {"args": FLAGS.split_whitespace().collect::<Vec<_>>()},
            "goog:loggingPrefs": {"browser": "WARNING"},
        });
        let session = browser.order("", json!({"capabilities": {"alwaysMatch": wanted}})).await;
        browser.session = format!("{}/{}", browser.session, session["sessionId"].as_str().unwrap());
        browser
    }

    pub async fn open(&self, url: &str) {
        self.order("/url", json!({"url": url})).await;
    }

    /// The value of a JavaScript expression, once it has settled.
    pub async fn evaluate(&self, expression: &str) -> Value {
        self.order("/execute/sync", json!({"script": format!("return {expression}"), "args": []})).await
    }

    /// The text of those elements that match and can be seen.
    pub async fn texts(&self, selector: &str) -> Vec<String> {
        let visible = format!(
            "[...document.querySelectorAll({})].filter((one) => one.checkVisibility())",
            json!(selector)
        );
        serde_json::from_value(self.evaluate(&format!("{visible}.map((one) => one.innerText)")).await)
            .unwrap()
    }

    /// Waits until an element that matches shows `text`.
    pub async fn sees(&self, selector: &str, text: &str) {
        let look = async || self.texts(selector).await.iter().any(|shown| shown.contains(text)).then_some(());
        until(&format!("{selector} shows {text:?}"), look).await;
    }

    /// Waits until the element is there and nothing covers it.
    pub async fn click(&self, selector: &str) {
        let press = async || self.use_element(selector, "click", json!({})).await.ok();
        until(&format!("{selector} can be clicked"), press).await;
    }

    /// Into a file input, the path of a file chooses that file.
    pub async fn type_into(&self, selector: &str, text: &str) {
        let enter = async || self.use_element(selector, "value", json!({"text": text})).await.ok();
        until(&format!("{selector} takes text"), enter).await;
    }

    /// Presses a key, by WebDriver's code for it, on whatever has the focus.
    pub async fn press(&self, key: char) {
        let actions = ["keyDown", "keyUp"].map(|kind| json!({"type": kind, "value": key.to_string()}));
        self.order("/actions", json!({"actions": [{"type": "key", "id": "keys", "actions": actions}]})).await;
    }

    pub async fn reload(&self) {
        self.order("/refresh", json!({})).await;
    }

    /// Waits until a JavaScript expression is true.
    pub async fn finds(&self, expression: &str) {
        until(expression, async || (self.evaluate(expression).await == true).then_some(())).await;
    }

    /// Drags a file from outside the browser, and drops it on the page.
    pub async fn drop_file(&self, path: &std::path::Path) {
        let data = json!({"items": [], "files": [path], "dragOperationsMask": 1});
        for step in ["dragEnter", "dragOver", "drop"] {
            let params = json!({"type": step, "x": 300, "y": 300, "data": data});
            self.order("/goog/cdp/execute", json!({"cmd": "Input.dispatchDragEvent", "params": params}))
                .await;
        }
    }

    /// The console's errors and warnings since the last call, failed requests and blocked content included.
    pub async fn complaints(&self) -> Vec<String> {
        let entries = self.order("/se/log", json!({"type": "browser"})).await;
        entries.as_array().unwrap().iter().map(|entry| entry["message"].as_str().unwrap().into()).collect()
    }

    async fn use_element(&self, selector: &str, action: &str, body: Value) -> Result<Value, Value> {
        let found = self.try_order("/element", json!({"using": "css selector", "value": selector})).await?;
        let id = found.as_object().and_then(|found| found.values().next()?.as_str()).unwrap();
        self.try_order(&format!("/element/{id}/{action}"), body).await
    }

    async fn order(&self, path: &str, body: Value) -> Value {
        self.try_order(path, body).await.unwrap_or_else(|error| panic!("{path}: {}", error["message"]))
    }

    async fn try_order(&self, path: &str, body: Value) -> Result<Value, Value> {
        let url = format!("{}{path}", self.session);
        let exchange = move || {
            let config = ureq::Agent::config_builder().http_status_as_error(false).proxy(None);
            let agent: ureq::Agent = config.timeout_global(Some(PATIENCE)).build().into();
            let mut response = agent.post(url).send(body.to_string()).unwrap();
            let mut answer: Value = serde_json::from_reader(response.body_mut().as_reader()).unwrap();
            if response.status().is_success() {
                Ok(answer["value"].take())
            } else {
                Err(answer["value"].take())
            }
        };
        tokio::task::spawn_blocking(exchange).await.unwrap()
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        kill_process_group(Pid::from_child(&self.driver.0), Signal::KILL).ok();
    }
}
