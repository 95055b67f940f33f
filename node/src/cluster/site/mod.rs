//! This site's pins, the rules of its line, and the meter on that line. `model::site` says what they allow.

mod file;

use jiff::Timestamp;
use jiff::tz::TimeZone;
use matinee_model::site::pins::Pins;
use matinee_model::site::{Limits, LineRules, Meter, Stage, WallClock};
use matinee_model::{Limit, MemberName, Refusal};
use matinee_proto::peer::Traffic;
use matinee_proto::site::read_rules;
use matinee_proto::{internal, v1};
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::Instant;

pub use self::file::SiteFile;
use crate::clock::unix_s;

pub struct Site {
    pub name: MemberName,
    /// The system's, for rules that name none.
    pub own_zone: TimeZone,
    traffic: Traffic,
    state: Mutex<State>,
    /// It is also sent again when the line's rules change.
    pins: watch::Sender<Pins>,
}

struct State {
    form: internal::SiteRules,
    rules: LineRules,
    clock: WallClock,
    now: Option<Timestamp>,
    meter: Meter,
    last_counted: Instant,
    /// What admitted viewers have yet to fetch.
    owed_bytes: u64,
    /// When its mirror was last known to be current, or 0.
    in_touch_unix_s: i64,
}

impl Site {
    pub fn new(name: MemberName, traffic: Traffic) -> Self {
        let (form, rules, clock, now, meter, owed_bytes, in_touch_unix_s) = Default::default();
        let state = State {
            form,
            rules,
            clock,
            now,
            meter,
            last_counted: Instant::now(),
            owed_bytes,
            in_touch_unix_s,
        };
        let own_zone = TimeZone::try_system().unwrap_or(TimeZone::UTC);
        let site = Self { name, own_zone, traffic, state: state.into(), pins: watch::Sender::default() };
        site.set_rules(internal::SiteRules::default());
        site
    }

    pub fn set_rules(&self, form: internal::SiteRules) {
        let pins = form.read_pins();
        let mut state = self.counted();
        // A zone that is newer than this node's list of them must not cost it the quota.
        let line = form.line.clone().unwrap_or_default();
        let in_own_zone = |cause| {
            tracing::error!(%cause, "the rules of this site's line cannot all be followed");
            read_rules(&v1::LineRules { zone: None, ..line.clone() }, self.own_zone.clone())
        };
        if let Ok(rules) = read_rules(&line, self.own_zone.clone()).or_else(in_own_zone) {
            state.rules = rules;
        }
        state.form = form;
        drop(state);
        self.pins.send_replace(pins);
    }

    pub fn pins(&self) -> watch::Receiver<Pins> {
        self.pins.subscribe()
    }

    pub fn line_rules(&self) -> Option<v1::LineRules> {
        self.state.lock().form.line.clone()
    }

    /// As of this moment, with every byte so far counted.
    pub fn limits(&self) -> Limits {
        let state = self.counted();
        state.rules.limits(state.now, &state.meter, state.owed_bytes)
    }

    /// For whatever would newly take video across the line.
    pub fn check_quota(&self) -> Result<(), Refusal> {
        match self.limits().stage {
            Stage::NoNewViewers => {
                Err(Refusal { limit: Limit::Quota, node: Some(self.name.clone()), needed: 0, spare: 0 })
            }
            _ => Ok(()),
        }
    }

    /// `None` if there is no quota.
    pub fn usage(&self) -> Option<internal::Usage> {
        let state = self.counted();
        state.rules.quota.map(|_| internal::Usage {
            day_bytes: state.meter.day.bytes,
            month_bytes: state.meter.month.bytes,
        })
    }

    pub fn set_owed(&self, bytes: u64) {
        self.state.lock().owed_bytes = bytes;
    }

    pub fn hear_leaders_clock(&self, unix_s: i64) {
        self.counted().clock.hear_leader(unix_s);
    }

    pub fn note_in_touch(&self) {
        let mut state = self.counted();
        state.in_touch_unix_s = state.now.map_or(0, Timestamp::as_second);
    }

    pub fn in_touch_unix_s(&self) -> i64 {
        self.state.lock().in_touch_unix_s
    }

    /// The state, with its clock and its meter brought up to now.
    fn counted(&self) -> parking_lot::MutexGuard<'_, State> {
        let (mut state, now) = (self.state.lock(), Instant::now());
        let elapsed = now - std::mem::replace(&mut state.last_counted, now);
        state.now = state.clock.read(unix_s().try_into().unwrap_or(0), elapsed);
        let date = state.rules.date(state.now);
        state.meter.count(date, elapsed, self.traffic.take());
        state
    }
}
