//! Sizes in bytes. Every unit is a power of 1024, however it is spelled, as in zfs and btrfs.

const UNITS: [char; 6] = ['K', 'M', 'G', 'T', 'P', 'E'];
/// More digits than this cannot change a size by a byte, and could overflow.
const FRACTION_DIGITS: usize = 19;

/// Reads `4096`, `10G`, `10GiB`, `10gb` or `1.5T`.
pub fn parse(text: &str) -> Result<u64, &'static str> {
    const FORM: &str = "write a size as 4096, 512M, 10GiB or 1.5T";
    const TOO_LARGE: &str = "the size is too large";
    let text = text.trim().to_ascii_uppercase();
    let number_end = text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len());
    let (number, unit) = text.split_at(number_end);
    let mut unit = unit.trim_start().chars();
    let shift = match (unit.next(), unit.as_str()) {
        (None | Some('B'), "") => 0,
        (Some(letter), "" | "B" | "I" | "IB") => {
            10 * (1 + UNITS.iter().position(|&known| known == letter).ok_or(FORM)?)
        }
        _ => return Err(FORM),
    };
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    if fraction.contains('.') || whole.len() + fraction.len() == 0 {
        return Err(FORM);
    }
    if shift == 0 && !fraction.is_empty() {
        return Err("a size with a fraction needs a unit, as in 1.5G");
    }
    let value = |digits: &str| format!("0{digits}").parse::<u64>().map(u128::from);
    let fraction = &fraction[..fraction.len().min(FRACTION_DIGITS)];
    let part = (value(fraction).map_err(|_| FORM)? << shift) / 10u128.pow(fraction.len() as u32);
    u64::try_from((value(whole).map_err(|_| TOO_LARGE)? << shift) + part).map_err(|_| TOO_LARGE)
}

/// Three or four figures and a unit: `512 B`, `1.50 GiB`, `64.0 MiB`.
pub fn human(bytes: u64) -> String {
    let mut value = bytes as f64;
    let mut units = UNITS.iter();
    let mut unit = None;
    while value.round() >= 1024.0 {
        value /= 1024.0;
        unit = units.next();
    }
    let decimals = [9.995, 99.95].iter().filter(|&&limit| value < limit).count();
    unit.map_or(format!("{bytes} B"), |unit| format!("{value:.decimals$} {unit}iB"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_the_usual_spellings() {
        for text in
            ["10G", "10GiB", "10g", "10gb", "10Gi", " 10 GiB ", "10240m", "10737418240", "10.G"]
        {
            assert_eq!(parse(text), Ok(10 << 30), "{text}");
        }
        assert_eq!(parse("1.5T"), Ok(3 << 39));
        assert_eq!(parse(".5k"), Ok(512));
    }

    #[test]
    fn refuses_the_rest() {
        for text in ["", "G", ".", "-1", "1,5G", "1.5", "1.2.3G", "10X", "10Gx", "16E", "1e3", "1é"]
        {
            assert!(parse(text).is_err(), "{text}");
        }
        assert!(parse(&"9".repeat(50)).is_err());
    }

    #[test]
    fn rounds_for_people() {
        let shown = [0, 1023, 1024, (1 << 20) - 1, 3 << 29, 64 << 20, u64::MAX].map(human);
        let wanted = ["0 B", "1023 B", "1.00 KiB", "1.00 MiB", "1.50 GiB", "64.0 MiB", "16.0 EiB"];
        assert_eq!(shown, wanted);
    }
}
