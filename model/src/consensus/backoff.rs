//! The pauses between tries at something that keeps failing.

use std::time::Duration;

/// Pauses that double, up to a limit, and never run out.
#[derive(Clone, Copy, Debug)]
pub struct Backoff {
    next: Duration,
    longest: Duration,
}

impl Backoff {
    pub fn new(first: Duration, longest: Duration) -> Self {
        Self { next: first.min(longest), longest }
    }

    pub fn pause(&mut self) -> Duration {
        let pause = self.next;
        self.next = self.longest.min(2 * pause);
        pause
    }
}

#[cfg(test)]
mod tests {
    use super::super::tests::ms;
    use super::*;

    #[test]
    fn pauses_double_up_to_the_limit() {
        let mut backoff = Backoff::new(ms(250), ms(1500));
        assert_eq!([(); 5].map(|()| backoff.pause()), [250, 500, 1000, 1500, 1500].map(ms));
    }
}
