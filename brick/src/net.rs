//! A brick's connections, addressed by brick.

use dds_maps::{BrickId, Moment};
use dds_wire::message::Message;
use dds_wire::{LinkId, Links, Peers, Role, codec};

use crate::peer::PeerMessage;

/// Nothing that can be sent again later goes onto a link with this much unsent.
const MAX_BACKLOG_BYTES: usize = 32 << 20;

pub struct Net {
    pub me: BrickId,
    pub links: Links,
    pub peers: Peers,
    /// The time that this process has spent awake. Others' silence is measured by it, so that a pause
    /// of our own makes nobody look dead.
    pub awake: Moment,
}

impl Net {
    /// The link on which to reach `brick`, which may be this one. If there is none, one is on its way.
    pub fn link(&mut self, brick: BrickId) -> Option<LinkId> {
        // For an applicant, its own id may well be another process's.
        if brick == self.me && self.links.hello().role != Role::Applicant {
            return Some(self.links.loopback());
        }
        let link = self.peers.link(brick, &mut self.links, self.awake);
        link.filter(|&link| self.links.backlog(link) < MAX_BACKLOG_BYTES)
    }

    /// Starts or goes on measuring how long `brick` is silent.
    pub fn expect(&mut self, brick: BrickId) {
        if brick != self.me {
            self.peers.expect(brick, &mut self.links, self.awake);
        }
    }

    pub fn silence(&self, brick: BrickId) -> std::time::Duration {
        self.peers.silence(brick, self.awake)
    }

    pub fn reply(&mut self, link: LinkId, message: &PeerMessage<'_>) {
        self.links
            .send(link, &Message::Peer(&codec::encode(message)));
    }

    /// Sends if a link is open, and gives that link.
    pub fn tell(&mut self, brick: BrickId, message: &PeerMessage<'_>) -> Option<LinkId> {
        let link = self.link(brick)?;
        self.reply(link, message);
        Some(link)
    }
}
