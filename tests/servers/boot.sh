#!/usr/bin/env bash
# Installs a package in a throwaway overlay of this machine, and boots systemd there as PID 1.
# It must be run as PID 1 of its own mount, PID, network, UTS, IPC and cgroup namespaces.
#
#   boot.sh FOLDER PACKAGE
set -euo pipefail
[[ $$ == 1 ]]
mount -t tmpfs tmpfs "$1"
cd "$1"
mkdir upper work root
mount -t overlay overlay -o "lowerdir=/,upperdir=$PWD/upper,workdir=$PWD/work" root
cp "$2" root/package.deb
cd root
mount -t proc proc proc
mount --bind -o ro proc/sys proc/sys
mount -t sysfs -o ro sysfs sys
mount -t cgroup2 cgroup2 sys/fs/cgroup
for folder in dev run tmp; do mount -t tmpfs -o mode=755 tmpfs $folder; done
cp -a /dev/{null,zero,full,random,urandom,tty} dev/
mkdir dev/pts dev/shm dev/mqueue old
mount -t devpts -o newinstance,ptmxmode=666 devpts dev/pts
ln -s pts/ptmx dev/ptmx
pivot_root . old
umount -l /old
# As on a real machine. Credentials are mounted in one namespace, and must show in another.
mount --make-rshared /
dpkg -i /package.deb

# Only these units exist, so none of the machine's own services start.
mkdir /units
ln -s /lib/systemd/system/{cdnilog-*.service,systemd-journald.{service,socket}} /units/
for target in sysinit basic shutdown sockets; do printf '[Unit]\nDefaultDependencies=no\n' >/units/$target.target; done
printf '[Unit]\nWants=systemd-journald.service\n' >/units/test.target
exec env -i container=test SYSTEMD_UNIT_PATH=/units SYSTEMD_GENERATOR_PATH=/none /lib/systemd/systemd --unit=test.target
