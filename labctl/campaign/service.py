"""Files that make the system start a campaign again after a reboot."""

import getpass
import re
import subprocess
import sys
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from xml.sax.saxutils import escape

from labctl.campaign.notify import VARIABLE
from labctl.errors import InputError
from labctl.files.text import shell_word
from labctl.sequencer.engine import Observer

SYSTEMS = ("systemd", "windows")
NAME = "labctl-campaign"
LOG = "service.log"


class ServiceLog(Observer):
    """Keeps what a campaign says, since a service has no console."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / LOG

    def say(self, text: str) -> None:
        with suppress(OSError), self._path.open("a", encoding="utf-8") as file:
            file.write(f"{datetime.now().astimezone():%Y-%m-%d %H:%M:%S} {text}\n")


def service_file(system: str, arguments: Sequence[str], path: Path, needs_desktop: bool) -> tuple[bytes, str]:
    """Return the file that runs ``labctl`` with these arguments at boot, and how to install it from ``path``.

    It runs in the present folder, where a lab's own code may expect its files.
    """
    command, folder = [sys.executable, "-m", "labctl", *arguments], str(Path.cwd())
    # Task Scheduler expands %NAME%, and has no way to escape it.
    if bad := re.search(r"[\x00-\x1f%]" if system == "windows" else r"[\x00-\x1f]", " ".join([*command, folder])):
        raise InputError(f"A service cannot use a path with {bad[0]!r} in it. Rename that file or folder.")
    return _task(command, folder, path, needs_desktop) if system == "windows" else _unit(command, folder, path)


def _unit(command: Sequence[str], folder: str, path: Path) -> tuple[bytes, str]:
    escapes = str.maketrans({"\\": "\\\\", '"': '\\"', "%": "%%", "$": "$$"})
    words = " ".join(f'"{word.translate(escapes)}"' for word in command)
    unit = f"""\
[Unit]
Description=labctl campaign

[Service]
ExecStart={words}
WorkingDirectory={folder.replace("%", "%%")}
# {VARIABLE}=... goes in this file, if you want notifications.
EnvironmentFile=-%h/.config/labctl/environment
Restart=on-failure
RestartSec=60
RestartPreventExitStatus=2
SuccessExitStatus=130
TimeoutStopSec=300

[Install]
WantedBy=default.target
"""
    steps = (
        f"  systemctl --user enable --now {shell_word(path.resolve())}\n"
        "  loginctl enable-linger\n"
        f"Remove it afterwards with: systemctl --user disable --now {shell_word(path.name)}"
    )
    return unit.encode(), steps


def _task(command: Sequence[str], folder: str, path: Path, needs_desktop: bool) -> tuple[bytes, str]:
    # A task's own restart may ignore the exit status, so a second trigger tries every five minutes. Only a logon
    # with a password can reach a network share. Priority 5 is that of any program; the default is lower.
    user, now = getpass.getuser(), datetime.now().astimezone().isoformat(timespec="seconds")
    trigger, logon, password, caveat = "<BootTrigger><Delay>PT1M</Delay></BootTrigger>", "Password", " /RP *", ""
    if needs_desktop:
        trigger = f"<LogonTrigger><UserId>{escape(user)}</UserId><Delay>PT1M</Delay></LogonTrigger>"
        logon, password = "InteractiveToken", ""
        caveat = (
            "The counter can be reached only from your desktop, so the task runs only while you are logged on. "
            "Have the program that fills its buffer start at logon too, and leave the task's window open.\n"
        )
    task = f"""\
<?xml version="1.0" encoding="UTF-16"?>
<Task version="1.2" xmlns="http://schemas.microsoft.com/windows/2004/02/mit/task">
  <Triggers>
    {trigger}
    <TimeTrigger><Repetition><Interval>PT5M</Interval></Repetition><StartBoundary>{now}</StartBoundary></TimeTrigger>
  </Triggers>
  <Principals>
    <Principal id="Author"><UserId>{escape(user)}</UserId><LogonType>{logon}</LogonType></Principal>
  </Principals>
  <Settings>
    <MultipleInstancesPolicy>IgnoreNew</MultipleInstancesPolicy>
    <DisallowStartIfOnBatteries>false</DisallowStartIfOnBatteries>
    <StopIfGoingOnBatteries>false</StopIfGoingOnBatteries>
    <ExecutionTimeLimit>PT0S</ExecutionTimeLimit>
    <Priority>5</Priority>
  </Settings>
  <Actions Context="Author">
    <Exec>
      <Command>{escape(subprocess.list2cmdline(command[:1]))}</Command>
      <Arguments>{escape(subprocess.list2cmdline(command[1:]))}</Arguments>
      <WorkingDirectory>{escape(folder)}</WorkingDirectory>
    </Exec>
  </Actions>
</Task>
"""
    steps = (
        f"  schtasks /Create /TN {NAME} /XML {shell_word(path.resolve(), windows=True)} "
        f"/RU {shell_word(user, windows=True)}{password}\n"
        f"  schtasks /Run /TN {NAME}\n"
        f"Run those as administrator. Its messages go to {LOG} in the campaign's folder.\n"
        f"{caveat}Remove it afterwards with: schtasks /Delete /TN {NAME}"
    )
    return task.encode("utf-16"), steps
