#!/bin/sh
# boot.sh root scratch home node: runs as PID 1 of new namespaces, and becomes the systemd of `root`.
# Every mount ends with the namespace. All writes go to memory, but for those to `home`, which becomes /root.
set -eu
root=$1 scratch=$2 home=$3 node=$4

mount -t tmpfs tmpfs "$scratch"
cd "$scratch"
mkdir -m 755 lower upper work root
mount --bind "$root" lower
mount -t overlay -o lowerdir=lower,upperdir=upper,workdir=work overlay root
cd root

mount --bind "$home" root
touch usr/local/bin/node
mount --bind -o ro "$node" usr/local/bin/node
# The kernel's settings are the real machine's too, so systemd may only read them.
mount -t proc proc proc
mount --bind -o ro proc/sys proc/sys
mount -t sysfs -o ro sysfs sys
mount -t cgroup2 cgroup2 sys/fs/cgroup
mount -t tmpfs -o mode=755 tmpfs dev
for device in null zero full random urandom tty; do
  touch "dev/$device"
  mount --bind "/dev/$device" "dev/$device"
done
mkdir dev/pts
mount -t devpts -o newinstance,ptmxmode=666 devpts dev/pts
ln -s pts/ptmx dev/ptmx
for unit in console-getty.service getty-static.service systemd-binfmt.service timers.target; do
  ln -sf /dev/null "etc/systemd/system/$unit"
done

pivot_root . mnt
umount -l /mnt
exec setpriv --bounding-set=-sys_module,-sys_time,-sys_rawio,-sys_boot,-syslog \
  env -i container=thronged-test /usr/lib/systemd/systemd
