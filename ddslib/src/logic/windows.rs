//! Keeps the writes that a brick has no room for in the client, in order.
//!
//! A brick tells each client how many unanswered prepares it may have there. So a replica that lags
//! slows the writers and piles up no work, and a commit never queues behind more than that allowance.

use std::collections::VecDeque;
use std::time::Duration;

use dds_maps::Moment;
use dds_wire::{LinkId, Links};

/// Until the brick has told ours.
const FIRST_ALLOWANCE: u32 = 16;
/// How long a queue's pace is measured for. A brick that has not voted for as long may have failed.
const PERIOD: Duration = Duration::from_millis(100);

#[derive(Default)]
struct Window {
    link: LinkId,
    allowance: u32,
    unanswered: u32,
    /// The slots of the writes that wait, with their deadlines.
    queue: VecDeque<(usize, Moment)>,
    /// When the queue began or last moved.
    moved_at: Moment,
    /// Since when its departures are being counted, and their number.
    departures: (Moment, u32),
    /// The time that each write ahead adds to a wait, once that is known.
    pace: Option<Duration>,
}

impl Window {
    fn depart(&mut self, now: Moment) -> Option<usize> {
        let (slot, _) = self.queue.pop_front()?;
        let (since, count) = (self.departures.0, self.departures.1 + 1);
        (self.moved_at, self.departures) = (now, (since, count));
        if now - since >= PERIOD {
            // One slow period is no reason to turn callers away.
            let slowest = self.pace.map_or(Duration::MAX, |it| it * 4 / 3);
            (self.pace, self.departures) = (Some(slowest.min((now - since) / count)), (now, 0));
        }
        Some(slot)
    }
}

/// How a write stands to the queues.
#[derive(Clone, Copy, PartialEq)]
pub enum Standing {
    New,
    /// It has been tried, or ends an operation that has read. It goes to the front.
    Senior,
    /// It has waited in one queue. It waits in another only for a brick that is far behind.
    Released,
}

pub enum Admission {
    Now,
    Queued,
    /// It would wait for more than half of the time that it has left.
    TooLate,
}

/// By the slots of the links.
#[derive(Default)]
pub struct Windows(Vec<Window>);

impl Windows {
    #[inline]
    fn of(&mut self, link: LinkId) -> &mut Window {
        if self.0.len() <= link.slot() {
            self.0.resize_with(link.slot() + 1, Window::default);
        }
        let window = &mut self.0[link.slot()];
        if window.link != link {
            (window.link, window.allowance, window.unanswered) = (link, FIRST_ALLOWANCE, 0);
        }
        window
    }

    pub fn allow(&mut self, link: LinkId, allowance: u32) {
        self.of(link).allowance = allowance.max(1);
    }

    #[inline]
    pub fn on_prepare(&mut self, link: LinkId) {
        self.of(link).unanswered += 1;
    }

    #[inline]
    pub fn on_vote(&mut self, link: LinkId) {
        let window = self.of(link);
        window.unanswered = window.unanswered.saturating_sub(1);
    }

    /// Whether the write in `slot` may send its prepares on `links`.
    #[inline]
    pub fn admit(
        &mut self,
        (slot, deadline): (usize, Moment),
        links: impl Iterator<Item = LinkId>,
        standing: Standing,
        now: Moment,
    ) -> Admission {
        let full = links.filter_map(|link| {
            let window = self.of(link);
            let is_full = match standing {
                Standing::New => window.unanswered >= window.allowance || !window.queue.is_empty(),
                Standing::Senior => window.unanswered >= window.allowance,
                Standing::Released => window.unanswered / 2 >= window.allowance,
            };
            is_full.then_some((window.queue.len(), link))
        });
        let Some((ahead, link)) = full.max() else {
            return Admission::Now;
        };
        let window = self.of(link);
        if ahead == 0 {
            (window.moved_at, window.departures, window.pace) = (now, (now, 0), None);
        }
        let wait = window.pace.unwrap_or_default().saturating_mul(ahead as u32);
        match standing {
            Standing::New if wait > (deadline - now) / 2 => return Admission::TooLate,
            Standing::New | Standing::Released => window.queue.push_back((slot, deadline)),
            Standing::Senior => window.queue.push_front((slot, deadline)),
        }
        Admission::Queued
    }

    /// The next write that there is room for, in the window numbered `from` or a later one.
    #[inline]
    pub fn next_released(&mut self, from: &mut usize, now: Moment) -> Option<usize> {
        loop {
            let window = self.0.get_mut(*from)?;
            if window.unanswered < window.allowance
                && let Some(slot) = window.depart(now)
            {
                return Some(slot);
            }
            *from += 1;
        }
    }

    /// Takes out the writes whose time is up, and, with `true`, all that wait for a brick that may have failed.
    pub fn take_stranded(&mut self, links: &Links, now: Moment) -> Vec<(usize, bool)> {
        let mut stranded = Vec::new();
        for window in self.0.iter_mut().filter(|it| !it.queue.is_empty()) {
            let is_stuck = !links.is_alive(window.link) || now - window.moved_at >= PERIOD;
            window.queue.retain(|&(slot, deadline)| {
                let stays = !is_stuck && now < deadline;
                stranded.extend((!stays).then_some((slot, is_stuck)));
                stays
            });
        }
        stranded
    }
}
