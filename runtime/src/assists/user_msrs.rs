//! The virtual MSRs that URDMSR and UWRMSR reach.

use std::str::FromStr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use plait_frontend::ir::{Bank, Reg};
use plait_frontend::state::Registers;

use super::{GENERAL_PROTECTION, general_protection_unless};
use crate::memory::access::Fault;

/// The last that the permission bitmap covers.
const LAST_INDEX: u64 = 0x3fff;

/// The MSRs that UWRMSR can write, and their reserved bits: the user timer and UARCH_MISC_CTL.
const WRITABLE: [(u64, u64); 2] = [(0x1b00, 0), (0x1b01, !1)];

/// One MSR that the guest may read. All threads of a process share it.
#[derive(Clone, Debug)]
pub struct UserMsr {
    pub(super) index: u64,
    value: Arc<AtomicU64>,
    may_write: bool,
}

/// `INDEX=VALUE`, or `INDEX=VALUE:rw` to permit writes.
impl FromStr for UserMsr {
    type Err = String;

    fn from_str(text: &str) -> Result<UserMsr, String> {
        let number = |text: &str| {
            let (digits, radix) =
                text.strip_prefix("0x").or(text.strip_prefix("0X")).map_or((text, 10), |hex| (hex, 16));
            u64::from_str_radix(digits, radix).map_err(|_| format!("{text:?} is not a 64-bit number"))
        };
        let (index, rest) = text.split_once('=').ok_or("expected INDEX=VALUE or INDEX=VALUE:rw")?;
        let (value, may_write) = rest.strip_suffix(":rw").map_or((rest, false), |value| (value, true));
        let index = number(index)?;
        let value = number(value)?;
        if index > LAST_INDEX {
            return Err(format!("the index of a user MSR is at most {LAST_INDEX:#x}"));
        }
        Ok(UserMsr { index, value: Arc::new(value.into()), may_write })
    }
}

fn chosen<'a>(regs: &Registers, msrs: &'a [UserMsr]) -> Result<(&'a UserMsr, Reg), Fault> {
    let msr = msrs.iter().find(|msr| msr.index == regs[Reg::ARGUMENT]).ok_or(GENERAL_PROTECTION)?;
    Ok((msr, Bank::Integer.reg(regs[Reg::DETAIL] as usize & 15)))
}

pub(super) fn read(regs: &mut Registers, msrs: &[UserMsr]) -> Result<(), Fault> {
    let (msr, data) = chosen(regs, msrs)?;
    regs[data] = msr.value.load(Ordering::Relaxed);
    Ok(())
}

pub(super) fn write(regs: &Registers, msrs: &[UserMsr]) -> Result<(), Fault> {
    let (msr, data) = chosen(regs, msrs)?;
    let is_accepted = WRITABLE.iter().any(|&(index, reserved)| index == msr.index && regs[data] & reserved == 0);
    general_protection_unless(msr.may_write && is_accepted)?;
    msr.value.store(regs[data], Ordering::Relaxed);
    Ok(())
}
