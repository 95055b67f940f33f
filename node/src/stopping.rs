//! Whether this node has been told to stop. From then on it turns new work away, so that it goes elsewhere.

use std::sync::atomic::{AtomicBool, Ordering};

use matinee_model::MemberName;
use matinee_proto::Failure;

pub struct Stopping {
    name: MemberName,
    has_begun: AtomicBool,
}

impl Stopping {
    pub fn new(name: MemberName) -> Self {
        Self { name, has_begun: AtomicBool::new(false) }
    }

    pub fn begin(&self) {
        self.has_begun.store(true, Ordering::Relaxed);
    }

    pub fn has_begun(&self) -> bool {
        self.has_begun.load(Ordering::Relaxed)
    }

    pub fn check_running(&self) -> Result<(), Failure> {
        if self.has_begun() {
            Err(Failure::Unavailable(format!("{} is stopping", self.name)))
        } else {
            Ok(())
        }
    }
}
