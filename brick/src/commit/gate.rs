//! Holds each vote and answer back until what it says is on disk.

use std::collections::VecDeque;

use dds_maps::Durability;
use dds_maps::sabotage::{Rule, broken};
use dds_wire::message::{Answer, Message, Vote};
use dds_wire::{LinkId, Links};

use crate::store::{Log, LogPos};

#[derive(Clone, Copy)]
pub enum Word {
    Vote(Vote),
    Answer(Answer),
}

impl Word {
    #[inline]
    pub fn send(self, link: LinkId, links: &mut Links) {
        match self {
            Self::Vote(vote) => links.send(link, &Message::Vote(vote)),
            Self::Answer(answer) => links.send(link, &Message::Answer(answer)),
        }
    }
}

#[derive(Default)]
pub struct Gate {
    after_write: VecDeque<(LogPos, LinkId, Word)>,
    after_sync: VecDeque<(LogPos, LinkId, Word)>,
}

impl Gate {
    pub fn len(&self) -> usize {
        self.after_write.len() + self.after_sync.len()
    }

    /// Sends `word` once all that is in the log now is as safe as `durability` demands.
    #[inline]
    pub fn hold_back(&mut self, link: LinkId, word: Word, durability: Durability, log: &mut Log) {
        let is_early = broken(Rule::VoteAfterSync) && matches!(word, Word::Vote(_));
        let queue = match durability == Durability::Buffered || is_early {
            true => &mut self.after_write,
            false => &mut self.after_sync,
        };
        let durability = if is_early {
            Durability::Buffered
        } else {
            durability
        };
        queue.push_back((log.demand(durability), link, word));
    }

    pub fn release(&mut self, log: &Log, links: &mut Links) {
        let queues = [
            (&mut self.after_write, log.written()),
            (&mut self.after_sync, log.synced()),
        ];
        for (queue, reached) in queues {
            while let Some((_, link, word)) = queue.pop_front_if(|(needs, ..)| *needs <= reached) {
                word.send(link, links);
            }
        }
    }
}
