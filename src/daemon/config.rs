//! `--config FILE`: a TOML file whose keys are the command's long flags.

use std::{collections::BTreeMap, ffi::OsString, path::PathBuf};

use clap::{Arg, ArgMatches, Command, error::ErrorKind, parser::ValueSource};
use toml::{Spanned, Value};

#[derive(clap::Args)]
pub(crate) struct ConfigArgument {
    /// A TOML file of these flags, such as `store = "s3://bucket"`. The command line overrides it
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
}

/// The command line, with the flags that its `--config` adds.
pub(crate) fn expand(
    program: &Command,
    mut words: Vec<OsString>,
) -> Result<Vec<OsString>, clap::Error> {
    // What is wrong with the command line is said by the real parse. The file may yet mend it.
    let Ok(matches) = program.clone().ignore_errors(true).try_get_matches_from(&words) else {
        return Ok(words);
    };
    let Some((name, given)) = matches.subcommand() else { return Ok(words) };
    let (Some(command), Ok(Some(path))) =
        (program.find_subcommand(name), given.try_get_one::<PathBuf>("config"))
    else {
        return Ok(words);
    };
    let refuse = |problem: String| clap::Error::raw(ErrorKind::InvalidValue, problem + "\n");
    let text = super::read_text(path).map_err(|error| refuse(format!("{error:#}")))?;
    let at = |offset: usize, problem: &str| {
        let line = 1 + text.bytes().take(offset).filter(|byte| *byte == b'\n').count();
        refuse(format!("{}, line {line}: {problem}", path.display()))
    };
    let settings: BTreeMap<Spanned<String>, Value> = toml::from_str(&text)
        .map_err(|error| at(error.span().map_or(0, |span| span.start), error.message()))?;
    for (key, value) in settings {
        let long = key.get_ref().replace('_', "-");
        let flag =
            command.get_arguments().find(|flag| flag.get_long() == Some(&long) && long != "config");
        let flags = flag
            .ok_or_else(|| format!("`iomold {name}` has no --{}", long.escape_debug()))
            .and_then(|flag| spell(flag, &long, value, given));
        words.extend(flags.map_err(|problem| at(key.span().start, &problem))?);
    }
    Ok(words)
}

fn spell(
    flag: &Arg,
    long: &str,
    value: Value,
    given: &ArgMatches,
) -> Result<Vec<OsString>, String> {
    if given.value_source(flag.get_id().as_str()) == Some(ValueSource::CommandLine) {
        return Ok(Vec::new());
    }
    let values = match value {
        Value::Array(values) => values,
        single => vec![single],
    };
    let mut words = Vec::new();
    for value in values {
        words.push(OsString::from(match (value, flag.get_action().takes_values()) {
            (Value::Boolean(true), false) => format!("--{long}"),
            (Value::Boolean(false), false) => continue,
            (_, false) => return Err(format!("{long} is true or false")),
            (Value::String(text), true) => format!("--{long}={text}"),
            (Value::Integer(number), true) => format!("--{long}={number}"),
            (Value::Float(number), true) => format!("--{long}={number}"),
            (_, true) => return Err(format!("{long} is a string or a number")),
        }));
    }
    // Parsed by itself, so that a mistake has its line.
    let mut alone = Arg::new("flag").long(long.to_owned()).action(flag.get_action().clone());
    alone = alone
        .value_parser(flag.get_value_parser().clone())
        .value_delimiter(flag.get_value_delimiter());
    let parsed =
        Command::new("config").no_binary_name(true).arg(alone).try_get_matches_from(&words);
    parsed.map(|_| words).map_err(|error| {
        error
            .to_string()
            .lines()
            .next()
            .unwrap_or_default()
            .trim_start_matches("error: ")
            .replace(" <flag>", "")
    })
}
