//! Founds the authority anew, on an operator's word that most of its voters are lost for good.
//!
//! The brick that is asked canvasses all others and takes the newest maps among them. It goes ahead only
//! if just the named bricks are silent and all the rest back it. A brick backs one at a time, and only
//! when it has long had no leader.

use std::collections::BTreeMap;
use std::time::Duration;

use dds_maps::{BrickId, Epoch, MapUpdate, Moment};
use dds_wire::admin::{AdminReply, Order, Refusal};

use super::registry::MAX_BRICKS;
use crate::local::Local;
use crate::membership::Pulse;
use crate::peer::{Backing, PeerMessage};

const CANVASS_INTERVAL: Duration = Duration::from_millis(100);
/// An answer counts for this long from when it was asked for. A canvass that nobody asks about ends so too.
const FRESH_FOR: Duration = Duration::from_secs(1);
/// A brick that has not answered for this long is missing.
const PATIENCE: Duration = Duration::from_secs(2);
/// Backing lasts this long, and is given after as long without a leader. So a restart forgets none.
const BACKING_LASTS: Duration = Duration::from_secs(3);

struct Canvass {
    /// The maps whose bricks are being asked, and since when.
    maps: (Epoch, Moment),
    wanted_at: Moment,
    sent_at: Moment,
    backings: BTreeMap<BrickId, Backing>,
}

#[derive(Default)]
pub struct Refounding {
    canvass: Option<Canvass>,
    backed: Option<(BrickId, Moment)>,
}

impl Refounding {
    /// Whether this brick backs `candidate`.
    pub fn backs(&mut self, candidate: BrickId, pulse: &Pulse, local: &Local) -> bool {
        let is_free = self
            .backed
            .is_none_or(|(other, until)| other == candidate || local.now >= until);
        let backs = is_free && pulse.unanswered_for(local.net.awake) >= BACKING_LASTS;
        if backs {
            self.backed = Some((candidate, local.now + BACKING_LASTS));
        }
        backs
    }

    pub fn on_backing(&mut self, from: BrickId, backing: Backing) {
        if let Some(canvass) = self
            .canvass
            .as_mut()
            .filter(|it| it.backings.len() <= MAX_BRICKS)
        {
            canvass.backings.insert(from, backing);
        }
    }

    pub fn flush(&mut self, local: &mut Local) {
        let (now, map) = (local.now, local.maps.latest());
        self.canvass.take_if(|it| now - it.wanted_at > FRESH_FOR);
        if let Some(canvass) = self
            .canvass
            .as_mut()
            .filter(|it| now - it.sent_at >= CANVASS_INTERVAL)
        {
            canvass.sent_at = now;
            for brick in map.bricks() {
                local
                    .net
                    .tell(brick.id, &PeerMessage::Canvass(now.0, map.epoch));
                local.net.expect(brick.id);
            }
        }
    }

    /// Gives the first maps of the new authority once this brick may found it, and until then the answer.
    pub fn on_order(
        &mut self,
        named: Option<Vec<String>>,
        is_check: bool,
        local: &Local,
    ) -> Result<MapUpdate, Box<AdminReply>> {
        let (now, map) = (local.now, local.maps.latest());
        let place = map.bricks().position(|brick| brick.id == local.net.me);
        let place = place.ok_or(AdminReply::Elsewhere(None))?;
        self.canvass.take_if(|it| it.maps.0 != map.epoch);
        let canvass = self.canvass.get_or_insert_with(|| Canvass {
            maps: (map.epoch, now),
            wanted_at: now,
            sent_at: Moment(0),
            backings: BTreeMap::new(),
        });
        canvass.wanted_at = now;
        canvass
            .backings
            .retain(|_, it| now - Moment(it.sent_at) < FRESH_FOR);
        let (backings, missing) = (
            &canvass.backings,
            map.bricks()
                .filter(|it| !canvass.backings.contains_key(&it.id)),
        );
        let (lost, mut addresses): (Vec<_>, Vec<_>) =
            missing.map(|it| (it.id, it.address.clone())).unzip();
        addresses.sort();
        let voters = || backings.values().filter_map(|it| it.voters);
        let has_quorum = voters()
            .max()
            .is_some_and(|all| 2 * voters().count() > all.into());
        let reply = match named {
            _ if now - canvass.maps.1 < PATIENCE => AdminReply::Underway(None),
            _ if lost.contains(&local.net.me) => AdminReply::Elsewhere(None),
            _ if has_quorum => AdminReply::Refused(Refusal::Denied(
                "most voters of the map authority are up: it needs no recovery".into(),
            )),
            None => AdminReply::Missing(addresses),
            Some(named) if named != addresses => AdminReply::Refused(Refusal::Denied(format!(
                "the bricks that do not answer are now: {}",
                addresses.join(", ")
            ))),
            Some(named) if is_check => AdminReply::Checked(Order::Refound(Some(named))),
            Some(_) if !backings.values().all(|it| it.is_given) => AdminReply::Underway(Some(
                "a brick still has a leader, or another recovery is under way".into(),
            )),
            Some(_) => {
                self.canvass = None;
                // No two bricks can come to the same number.
                let round = map.epoch.incarnation() / MAX_BRICKS as u64 + 1;
                return Ok(map.refounded(round * MAX_BRICKS as u64 + place as u64, &lost));
            }
        };
        Err(Box::new(reply))
    }
}
