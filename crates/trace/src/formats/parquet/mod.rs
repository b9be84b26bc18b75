//! iomold's CSV columns, as Parquet.

mod read;
mod schema;
mod write;

pub(crate) use self::{read::ParquetReader, write::ParquetEncoder};
