// The parts of kernel types that are read. CO-RE finds each field by name when the programs load; a suffix
// after three underscores marks another kernel's shape of the same type.
#pragma once

#include "lib/read.h"

#define AF_UNIX 1
#define AF_INET 2
#define AF_INET6 10
#define SOCK_STREAM 1
#define IPPROTO_TCP 6
#define MSG_OOB 0x1
#define MSG_PEEK 0x2
#define MSG_TRUNC 0x20
#define MSG_ERRQUEUE 0x2000
#define O_NONBLOCK 04000
#define PROT_EXEC 4
#define VM_EXEC 4
#define FIONREAD 0x541b
#define RCV_SHUTDOWN 1
#define SHUTDOWN_MASK 3
// The bit of sock_common.skc_flags that says a FIN has arrived.
#define SOCK_DONE_BIT (1 << 1)
// The bit of socket_wq.flags that says a thread waits in a read.
#define SOCKWQ_WAITDATA_BIT (1 << 1)

struct iovec {
	u64 base, len;
};

struct user_msghdr {
	u64 name, name_len, iov, iov_count;
};

#pragma clang attribute push(__attribute__((preserve_access_index)), apply_to = record)

typedef struct {
	int counter;
} atomic_t;

struct list_head {
	struct list_head *next;
};

struct hlist_head___of_epoll {
	void *first;
};

struct timespec64 {
	s64 tv_sec;
	long tv_nsec;
};

struct inode {
	unsigned long i_ino;
	s64 i_size;
	s64 i_mtime_sec, i_ctime_sec;
	u32 i_mtime_nsec, i_ctime_nsec;
};

struct inode___before_6_11 {
	struct timespec64 __i_mtime, __i_ctime;
};

struct inode___before_6_7 {
	struct timespec64 i_mtime;
};

struct inode___before_6_6 {
	struct timespec64 i_ctime;
};

struct dentry {
	struct {
		const char *name;
	} d_name;
};

struct file {
	struct {
		struct dentry *dentry;
	} f_path;
	struct inode *f_inode;
	unsigned int f_flags;
	void *private_data;
	void *f_ep;
	struct {
		struct {
			s64 counter;
		} refcnt;
	} f_ref;
};

struct file___before_6_13 {
	struct {
		s64 counter;
	} f_count;
};

struct file___before_5_11 {
	struct list_head f_ep_links;
};

struct epitem {
	struct {
		void *next;
	} fllink;
	struct {
		u64 data;
	} event;
};

struct fdtable {
	unsigned int max_fds;
	struct file **fd;
};

struct files_struct {
	struct fdtable *fdt;
};

struct mm_struct {
	struct file *exe_file;
	unsigned long start_code;
};

struct vm_area_struct {
	unsigned long vm_flags;
	struct file *vm_file;
};

struct kernfs_node {
	u64 id;
};

struct cgroup_subsys_state {
	struct cgroup_subsys_state *parent;
};

struct cgroup {
	struct cgroup_subsys_state self;
	struct kernfs_node *kn;
};

struct css_set {
	struct cgroup *dfl_cgrp;
};

struct upid {
	int nr;
	void *ns;
};

struct pid {
	unsigned int level;
	struct upid numbers[1];
};

struct signal_struct {
	atomic_t live;
};

struct k_sigaction {
	struct {
		void *sa_handler;
	} sa;
};

struct sighand_struct {
	struct k_sigaction action[64];
};

struct task_struct {
	struct {
		u64 sum_exec_runtime;
	} se;
	struct {
		unsigned long pcount;
		u64 run_delay;
	} sched_info;
	void *stack;
	struct mm_struct *mm;
	int pid, tgid;
	struct task_struct *group_leader;
	struct pid *thread_pid;
	char comm[16];
	struct files_struct *files;
	struct signal_struct *signal;
	struct sighand_struct *sighand;
	struct css_set *cgroups;
};

struct netns_ipv4 {
	unsigned int sysctl_tcp_notsent_lowat;
};

struct netns_mib {
	void *tls_statistics;
};

struct net {
	struct netns_ipv4 ipv4;
};

struct proto {
	unsigned long *memory_pressure;
};

struct in6_addr {
	u8 bytes[16];
};

struct sock_common {
	u32 skc_daddr, skc_rcv_saddr;
	u16 skc_dport, skc_num;
	unsigned short skc_family;
	unsigned char skc_state, skc_reuse : 4;
	struct proto *skc_prot;
	struct {
		struct net *net;
	} skc_net;
	struct in6_addr skc_v6_daddr, skc_v6_rcv_saddr;
	unsigned long skc_flags;
};

struct sk_buff_head {
	u32 qlen;
};

struct sock {
	struct sk_buff_head sk_receive_queue;
	int sk_sndbuf, sk_wmem_queued, sk_err;
	u8 sk_shutdown;
	u16 sk_type, sk_protocol;
	struct socket *sk_socket;
};

struct socket {
	struct file *file;
	struct sock *sk;
	struct {
		unsigned long flags;
	} wq;
};

struct socket_alloc {
	struct inode vfs_inode;
};

struct minmax_sample {
	u32 t, v;
};

struct minmax {
	struct minmax_sample s[3];
};

struct tcp_sock {
	u32 data_segs_out, rcv_nxt, copied_seq, snd_nxt, snd_una, write_seq, notsent_lowat, total_retrans;
	u8 nonagle : 4;
	struct minmax rtt_min;
	u64 bytes_received, bytes_acked;
};

struct sockaddr_un {
	char sun_path[108];
};

struct unix_address {
	int len;
	struct sockaddr_un name[0];
};

struct unix_sock {
	struct unix_address *addr;
	struct sock *peer;
};

struct unix_stream_read_state {
	struct socket *socket;
	struct msghdr *msg;
	int flags;
};

struct sk_buff {
	struct sock *sk;
};

enum iter_type {
	ITER_UBUF,
	ITER_IOVEC
};

struct iov_iter {
	u8 iter_type;
	unsigned long iov_offset, count, nr_segs;
	const void *__iov;
	void *ubuf;
};

struct iov_iter___before_6_4 {
	const void *iov;
};

struct iov_iter___before_5_14 {
	unsigned int type;
};

struct msghdr {
	struct iov_iter msg_iter;
};

struct bpf_ringbuf {
	unsigned long producer_pos;
	char data[];
};

struct bpf_ringbuf_map {
	struct bpf_ringbuf *rb;
};

#pragma clang attribute pop

#define HAS_FIELD(type, field) bpf_core_field_exists(((struct type *)0)->field)
#define FIELD_OFFSET(type, field) \
	__builtin_preserve_field_info(((struct type *)0)->field, BPF_FIELD_BYTE_OFFSET)
#define FIELD_ADDRESS(type, address, field) ((u64)(address) + FIELD_OFFSET(type, field))
