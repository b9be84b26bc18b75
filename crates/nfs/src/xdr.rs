//! Reads XDR (RFC 4506). Whatever runs into a hole or past the end gives `None`.

use crate::Message;

/// Longer than any name or handle.
const MAX_OPAQUE: usize = 4096;

/// A place in a message.
#[derive(Clone, Debug)]
pub struct Xdr<'a> {
    bytes: &'a [u8],
    holes: &'a [(usize, usize)],
    /// In `bytes`.
    at: usize,
    /// Of the first hole.
    skipped: usize,
}

/// The shape of something that is only to be passed over.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Field {
    Bytes(usize),
    Opaque,
    /// Also anything optional, which is an array of at most one.
    Array(&'static [Field]),
}

impl<'a> Xdr<'a> {
    pub(crate) fn new(message: &'a Message) -> Self {
        Self { bytes: &message.bytes, holes: &message.holes, at: 0, skipped: 0 }
    }

    pub(crate) fn over(bytes: &'a [u8]) -> Self {
        Self { bytes, holes: &[], at: 0, skipped: 0 }
    }

    /// What can be read before the next hole.
    pub(crate) fn at_hand(&self) -> &'a [u8] {
        &self.bytes[self.at..self.holes.first().map_or(self.bytes.len(), |(at, _)| *at)]
    }

    /// So many bytes.
    pub fn take(&mut self, length: usize) -> Option<&'a [u8]> {
        let taken = self.at_hand().get(..length)?;
        self.at += length;
        Some(taken)
    }

    pub(crate) fn skip(&mut self, mut length: usize) -> Option<()> {
        loop {
            let known = self.at_hand().len().min(length);
            (self.at, length) = (self.at + known, length - known);
            if length == 0 {
                return Some(());
            }
            let ((_, hole), later) = self.holes.split_first()?;
            let unknown = (hole - self.skipped).min(length);
            (self.skipped, length) = (self.skipped + unknown, length - unknown);
            if self.skipped == *hole {
                (self.holes, self.skipped) = (later, 0);
            }
        }
    }

    /// A 32-bit number.
    pub fn word(&mut self) -> Option<u32> {
        Some(u32::from_be_bytes(self.take(4)?.try_into().ok()?))
    }

    /// A 64-bit number.
    pub fn long(&mut self) -> Option<u64> {
        Some(u64::from_be_bytes(self.take(8)?.try_into().ok()?))
    }

    /// A word, where later versions have a long.
    pub(crate) fn widened(&mut self) -> Option<u64> {
        self.word().map(u64::from)
    }

    pub(crate) fn flag(&mut self) -> Option<bool> {
        self.word().map(|word| word != 0)
    }

    /// Bytes after their length, such as a name or a handle.
    pub fn opaque(&mut self) -> Option<&'a [u8]> {
        let length = self.word().map(|length| length as usize).filter(|n| *n <= MAX_OPAQUE)?;
        let content = self.take(length)?;
        self.skip(length.next_multiple_of(4) - length).map(|()| content)
    }

    pub(crate) fn pass(&mut self, fields: &[Field]) -> Option<()> {
        fields.iter().try_for_each(|field| match *field {
            Field::Bytes(length) => self.skip(length),
            Field::Opaque => self.word().and_then(|n| self.skip((n as usize).next_multiple_of(4))),
            // At once, so that an absurd count costs nothing even inside a hole.
            Field::Array(&[Field::Bytes(each)]) => {
                self.word().and_then(|n| self.skip(n as usize * each))
            }
            Field::Array(item) => (0..self.word()?).try_for_each(|_| self.pass(item)),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hole_can_be_passed_over_but_not_read() {
        let mut message = Message::default();
        message.push(&[0, 0, 0, 9, 1]);
        message.push_hole(7);
        message.push_hole(4);
        message.push(&[0, 0, 0, 5]);
        assert_eq!(Xdr::new(&message).opaque(), None);
        let mut xdr = Xdr::new(&message);
        assert_eq!(
            (xdr.pass(&[Field::Opaque]), xdr.word(), xdr.skip(1)),
            (Some(()), Some(5), None)
        );
        let mut xdr = Xdr::new(&message);
        assert_eq!(
            (xdr.skip(8), xdr.word(), xdr.skip(8), xdr.word()),
            (Some(()), None, Some(()), Some(5))
        );
    }
}
