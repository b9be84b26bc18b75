//! A column of the tables that iomold writes.

pub(super) type Column = (&'static str, ColumnType);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum ColumnType {
    Number,
    Text,
}
