//! A hold on another node's replica, and the ranges that are on their way under it.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use bytes::Bytes;
use matinee_model::home::line::Terms;
use matinee_model::{MemberName, Rate, Version};
use matinee_proto::{Failure, Wire, internal};
use parking_lot::Mutex;
use tonic::{Status, Streaming};

use super::Home;
use crate::delivery::release_0_1_0::{Read, Reads};
use crate::lines::{self, Callee, Fetch};

pub(super) struct Hold {
    source: Callee,
    id: u64,
    pub way: Way,
    /// What the source has reserved. It keeps that until the stream is dropped.
    rate: Rate,
    _held: Mutex<Streaming<internal::Held>>,
}

/// How bytes are asked for under a hold.
#[derive(Clone)]
pub(super) enum Way {
    Line(Arc<lines::Hold>),
    Streams(Arc<Reads>),
}

/// A range on its way here.
pub(super) enum Incoming {
    Line(Fetch),
    Stream(Read),
}

impl Hold {
    /// One that `must_fit` is refused by a line that is known to have no room for it.
    ///
    /// `show` is given the way as soon as asking is of use. As a rule that is before the source has answered, which
    /// saves the first bytes a round trip.
    pub async fn take(
        home: &Home,
        source: &MemberName,
        request: internal::HoldRequest,
        terms: Terms,
        must_fit: bool,
        show: impl Fn(&Way),
    ) -> Result<Self, Failure> {
        let (source, line, id) = (home.peers.callee(source)?, home.lines.to(source), rand::random());
        let version = Version::from_wire(request.version.clone())?;
        let open = || {
            let hold = lines::Hold::open(line.clone(), id, version, on_line(terms), must_fit);
            hold.map(|hold| Way::Line(hold.into())).inspect(&show)
        };
        let early = line.may_take_asks().then(open).transpose()?;

        let call = async {
            let request = internal::HoldRequest {
                hold: id,
                rate_bps: terms.floor.0,
                borrows: terms.borrows,
                ..request
            };
            let mut held = source.client().hold(request).await?.into_inner();
            let answer = held.message().await?.ok_or_else(|| Status::unavailable("it ended the hold"))?;
            Ok((held, answer))
        };
        let (held, internal::Held { hold: id, takes_asks }) = source.answer(call).await?;
        line.is_shut.store(!takes_asks, Ordering::Relaxed);
        let way = match takes_asks {
            true => early.map_or_else(open, Ok)?,
            false => Way::Streams(Reads { source: source.clone(), hold: id, version }.into()),
        };
        if !takes_asks {
            show(&way);
        }
        Ok(Self { source, id, way, rate: terms.floor, _held: held.into() })
    }

    pub fn source(&self) -> &MemberName {
        &self.source.name
    }

    pub fn rate(&self) -> Rate {
        self.rate
    }

    pub fn can_resize(&self) -> bool {
        matches!(self.way, Way::Line(_))
    }

    /// A lower rate counts at once, and a higher one when the source has agreed to it.
    pub async fn set_terms(&mut self, terms: Terms) -> Result<(), Failure> {
        let Way::Line(hold) = &self.way else { return Ok(()) };
        hold.set_terms(on_line(Terms { floor: terms.floor.min(self.rate), ..terms }));
        if terms.floor != self.rate {
            let request = internal::ResizeRequest { hold: self.id, rate_bps: terms.floor.0 };
            self.source.answer(self.source.client().resize(request)).await?;
            self.rate = terms.floor;
            hold.set_terms(on_line(terms));
        }
        Ok(())
    }
}

fn on_line(terms: Terms) -> Terms {
    if terms.floor == Rate::ZERO {
        Terms { is_background: terms.is_background, ..Terms::BULK }
    } else {
        terms
    }
}

impl Way {
    /// Nothing is asked for until it is [extended](Incoming::extend_to). With `follows`, the source waits for slow
    /// disks or for a copy that is just behind, instead of declining.
    pub fn open(&self, start: u64, follows: bool) -> Incoming {
        match self {
            Self::Line(hold) => Incoming::Line(hold.fetch(start..start, follows)),
            Self::Streams(reads) => Incoming::Stream(Read::new(reads.clone(), start, follows)),
        }
    }
}

impl Incoming {
    /// What has been asked for and not taken.
    pub fn range(&self) -> Range<u64> {
        match self {
            Self::Line(fetch) => fetch.range.clone(),
            Self::Stream(read) => read.range.clone(),
        }
    }

    /// Its reader has enough in hand for `lead`, and is expected to go on to `horizon`.
    pub fn extend_to(&mut self, end: u64, lead: Duration, horizon: u64) {
        match self {
            Self::Line(fetch) => fetch.extend_for_reader(end, lead, horizon),
            Self::Stream(read) => read.extend_to(end, horizon),
        }
    }

    /// How much must be asked for at once to keep the line busy.
    pub fn reach(&self) -> u64 {
        if let Self::Line(fetch) = self { fetch.reach() } else { 0 }
    }

    /// The next bytes, verified. Nothing is lost if the wait for them is dropped.
    pub async fn next(&mut self) -> Result<Bytes, Failure> {
        match self {
            Self::Line(fetch) => fetch.next().await,
            Self::Stream(read) => read.next().await,
        }
    }
}
