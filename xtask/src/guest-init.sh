#!/busybox sh
# A test guest's first process. See guest.rs.
/busybox mkdir -p /bin /host /shared
/busybox --install -s /bin
export PATH=/bin
for module in /modules/*; do insmod "$module"; done

mount -t 9p -o trans=virtio,version=9p2000.L,cache=loose,msize=512000,ro host /shared
# A root of its own can be written to, and keeps 9p out of the paths that the tests use.
mount -t tmpfs tmpfs /host
mkdir /host/proc /host/sys /host/dev /host/run
for entry in /shared/*; do
    place="/host/${entry##*/}"
    if [ -L "$entry" ]; then
        cp -P "$entry" "$place"
    elif [ -d "$entry" ] && [ ! -e "$place" ]; then
        mkdir "$place" && mount --bind "$entry" "$place"
    fi
done
mount -t tmpfs tmpfs /host/run
mount -t proc proc /host/proc
mount -t sysfs sysfs /host/sys
mount -t cgroup2 cgroup2 /host/sys/fs/cgroup
mount -t devtmpfs devtmpfs /host/dev
mkdir /host/dev/shm /host/dev/pts
mount -t tmpfs tmpfs /host/dev/shm
mount -t devpts devpts /host/dev/pts

# `modprobe` and the kernel's own requests for modules are to find the guest's, not the host's.
export MODPROBE_OPTIONS="-d $(cat /kernel)"
printf '#!/bin/sh\nexport MODPROBE_OPTIONS="-d $(cat /kernel)"\nexec chroot /host /sbin/modprobe "$@"\n' > /modprobe
chmod +x /modprobe
echo /modprobe > /host/proc/sys/kernel/modprobe
chroot /host /sbin/modprobe loop

set --
for word in /words/*; do set -- "$@" "$(cat "$word")"; done
PATH=/usr/sbin:/usr/bin:/sbin:/bin TMPDIR=/dev/shm /busybox chroot /host /usr/bin/env "$@"
echo "the guest's program exited with $?"
poweroff -f
