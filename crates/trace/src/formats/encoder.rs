//! What a format that can be written does.

use std::io;

use iomold_events::Batch;

pub(crate) trait Encoder<W>: Send {
    fn write(&mut self, batch: &Batch) -> io::Result<()>;

    /// Makes all that has been written readable even if the file is never finished, if the format can.
    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }

    /// Ends the file, and adds to `notes` what the format could not express.
    fn finish(self: Box<Self>, notes: &mut Vec<String>) -> io::Result<W>;
}
