//! The person and the player at the far end of a viewing: what they want to read, and what they do next.

use std::time::Duration;

use matinee_model::Time;

use crate::world::{BEAT, Dice, Shape};

/// A scanner acts this often, and leaves before it has read for a second.
const SCAN_STEP: Duration = Duration::from_millis(150);
const SCAN_S: f64 = 0.8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Habit {
    /// Plays to the end.
    Steady,
    /// Seeks, pauses, changes rendition and leaves.
    Restless,
    /// Reads a little in a few places, as a library's scanner does.
    Scanner,
    /// Reads as fast as it can, with no grant.
    Download,
}

#[derive(Clone, Copy, Debug)]
pub enum Act {
    Seek(u64),
    Pause(Duration),
    ChangeRendition,
    Leave,
}

pub struct Player {
    pub habit: Habit,
    pub shape: Shape,
    /// Everything from where it last sought to here has been read.
    pub read: u64,
    /// What is being shown. While the rate is owed, this goes on even if it has not been read.
    playhead: u64,
    /// The share of the title's rate at which it plays. A rate has a quarter of headroom over the mean.
    speed: f64,
    /// It reads again when it has less in hand than the first, and stops at the second.
    buffer_s: (f64, f64),
    is_filling: bool,
    paused_until: Time,
    played: Time,
    first_read: Option<Time>,
    next_act: Time,
}

impl Player {
    pub fn new(now: Time, dice: &mut Dice, habit: Habit, shape: Shape, position: u64) -> Self {
        let most_s = match habit {
            Habit::Download => 1e6,
            Habit::Scanner => dice.pick(&[0.05, 0.5]),
            Habit::Steady | Habit::Restless => dice.pick(&[1.0, 2.0, 2.0, 10.0, 30.0]),
        };
        Self {
            habit,
            shape,
            read: position,
            playhead: position,
            speed: dice.pick(&[0.8, 0.95, 0.95]),
            buffer_s: (most_s * dice.pick(&[0.5, 1.0, 1.0]), most_s),
            is_filling: true,
            paused_until: now,
            played: now,
            first_read: None,
            next_act: now + dice.wait(15.0),
        }
    }

    pub fn step(&self) -> Duration {
        if self.habit == Habit::Scanner { SCAN_STEP } else { BEAT }
    }

    /// Plays until `now`, and returns for how many seconds that was. Unless it `is_owed` its rate, it stalls where the
    /// bytes end.
    pub fn play(&mut self, now: Time, is_owed: bool) -> f64 {
        let played_s = (now - std::mem::replace(&mut self.played, now).max(self.paused_until)).as_secs_f64();
        let end = if is_owed { self.shape.size } else { self.read };
        self.playhead = (self.playhead + self.shape.bytes_in(played_s * self.speed)).min(end);
        played_s
    }

    /// The end of what it would read now.
    pub fn wanted(&mut self) -> u64 {
        let in_hand_s = self.shape.seconds_of(self.read.saturating_sub(self.playhead));
        self.is_filling |= in_hand_s < self.buffer_s.0;
        let end = if self.is_filling { self.playhead + self.shape.bytes_in(self.buffer_s.1) } else { 0 };
        end.clamp(self.read, self.shape.size)
    }

    pub fn take(&mut self, now: Time, end: u64) {
        self.is_filling = end < self.wanted();
        self.read = end;
        self.first_read.get_or_insert(now);
    }

    pub fn late_s(&self) -> f64 {
        self.shape.seconds_of(self.playhead.saturating_sub(self.read))
    }

    pub fn seek(&mut self, position: u64) {
        (self.read, self.playhead, self.is_filling) = (position, position, true);
    }

    pub fn pause(&mut self, until: Time) {
        self.paused_until = until;
    }

    /// Time that is spent waiting for admission is not played.
    pub fn start(&mut self, now: Time) {
        self.played = now;
    }

    pub fn next_act(&mut self, now: Time, dice: &mut Dice) -> Option<Act> {
        let anywhere = |dice: &mut Dice| dice.below(self.shape.size as usize) as u64;
        match self.habit {
            _ if self.read == self.shape.size => Some(Act::Leave),
            Habit::Scanner if (now - self.first_read?).as_secs_f64() > SCAN_S => Some(Act::Leave),
            Habit::Scanner if self.read > self.playhead && dice.chance(0.5) => {
                Some(Act::Seek(anywhere(dice)))
            }
            Habit::Download if now >= self.next_act => Some(Act::Leave),
            Habit::Restless if now >= self.next_act => {
                self.next_act = now + dice.wait(10.0);
                let skip = self.shape.bytes_in(dice.span(0.5, 20.0).as_secs_f64());
                Some(match dice.below(9) {
                    0 | 1 => Act::Seek(anywhere(dice)),
                    2 => Act::Seek((self.read + skip).min(self.shape.size - 1)),
                    3 => Act::Seek(self.read.saturating_sub(skip)),
                    4 | 5 => Act::Pause(dice.span(0.5, 40.0)),
                    6 => Act::ChangeRendition,
                    _ => Act::Leave,
                })
            }
            _ => None,
        }
    }
}
